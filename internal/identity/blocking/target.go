// Package blocking turns what an operator knows of a caller into blocks, and says whom they match.
package blocking

import (
	"crypto/x509"
	"errors"
	"slices"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/peer"
)

// Target is a caller as an operator names it, in exactly one way.
type Target struct {
	// Certificates is what a file holds. The CAs that come with a leaf are left alone.
	Certificates                          []*x509.Certificate
	Fingerprint, Issuer, Serial, SPIFFEID string
	User                                  directory.Name
}

// Check reports a target that names nobody, or cannot be read.
func (t Target) Check() error {
	ways := []bool{len(t.Certificates) > 0, t.Fingerprint != "", t.Issuer+t.Serial != "", t.SPIFFEID != "", t.User.Text != ""}
	if len(slices.DeleteFunc(ways, func(given bool) bool { return !given })) != 1 {
		return errors.New("give exactly one of --cert, --fingerprint, --issuer with --serial, --spiffe-id and --user")
	}
	_, err := t.blocks()
	return err
}

func (t Target) leaves() (leaves []*peer.Certificate, err error) {
	chosen := slices.DeleteFunc(slices.Clone(t.Certificates), func(c *x509.Certificate) bool { return c.IsCA })
	if len(chosen) == 0 && len(t.Certificates) > 0 {
		chosen = t.Certificates[:1] // OpenSSL marks a self-signed client certificate as a CA.
	}
	for _, certificate := range chosen {
		leaf, err := peer.FromX509(certificate)
		if err != nil {
			return nil, err
		}
		leaves = append(leaves, leaf)
	}
	return leaves, nil
}

// blocks takes the user's name for an id.
func (t Target) blocks() (blocks []directory.Block, err error) {
	if len(t.Certificates) == 0 {
		return directory.Block{UserID: t.User.Text, SPIFFEID: t.SPIFFEID, Fingerprint: t.Fingerprint, Issuer: t.Issuer, Serial: t.Serial}.Respelt()
	}
	leaves, err := t.leaves()
	for _, leaf := range leaves {
		blocks = append(blocks, leaf.Block())
	}
	return blocks, err
}

// PlanRemoval plans lifting the target's blocks.
func (t Target) PlanRemoval(dir *directory.Snapshot) (directory.Changes, error) {
	if _, blocked := dir.UserBlock(t.User.Text); !blocked && t.User.Text != "" {
		id, err := dir.ResolveOrID(directory.User{}, t.User)
		if err != nil {
			return nil, err
		}
		t.User.Text = id
	}
	blocks, err := t.blocks()
	if err != nil {
		return nil, err
	}
	// Only the file can give both of its fingerprints.
	leaves, _ := t.leaves() // blocks would have failed.
	for _, leaf := range leaves {
		blocks = append(blocks, directory.Block{Fingerprint: leaf.Facts().SHA1})
	}
	return dir.PlanUnblock(blocks)
}
