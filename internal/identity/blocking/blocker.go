package blocking

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/mapping"
)

// lookupPatience bounds the loading of a directory that only helps to say whom a block matches.
const lookupPatience = time.Second

// Blocker adds blocks to a store.
type Blocker struct {
	Store *store.Store
	// Protocol is the one by which certificates are mapped.
	Protocol string
	DryRun   bool
}

// Report is what came of adding a block.
type Report struct {
	Changes directory.Changes
	// Matches say whom the block refuses, and Warnings why it may not be the one that was meant.
	Matches, Warnings []string
}

// Add blocks the target until end, which is zero for never. It writes first and
// looks for whom that matches afterwards, so that a large directory delays no block.
func (b Blocker) Add(ctx context.Context, target Target, end time.Time, reason string) (Report, error) {
	concern, err := b.Store.Concern(ctx, directory.NamedAssignment{User: target.User})
	if err != nil {
		return Report{}, err
	}
	target.User = directory.Name{Text: concern.UserID}
	blocks, err := target.blocks()
	if err != nil {
		return Report{}, err
	}
	for i := range blocks {
		blocks[i].ExpiresAt, blocks[i].Reason = end, reason
	}
	report := Report{Matches: []string{}}
	if report.Changes, err = b.Store.Block(ctx, blocks, b.DryRun); err != nil && !errors.Is(err, store.ErrUnacknowledged) {
		return Report{}, err
	}
	if len(report.Changes) == 0 {
		report.warn("that caller is blocked already, for at least as long; to shorten a block, remove it first")
	}
	if lookupErr := b.match(ctx, target, blocks, &report); lookupErr != nil {
		report.warn("cannot tell whom the block matches: %v", lookupErr)
	}
	return report, err
}

func (r *Report) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

func (b Blocker) match(ctx context.Context, target Target, blocks []directory.Block, report *Report) error {
	if target.Fingerprint != "" || target.Serial != "" {
		return b.matchUnseen(ctx, blocks, report)
	}
	if id := target.User.Text; id != "" {
		return b.matchUser(ctx, id, report)
	}
	leaves, err := target.leaves()
	if target.SPIFFEID != "" {
		var leaf *peer.Certificate
		leaf, err = peer.Last("URI=" + blocks[0].SPIFFEID) // A SPIFFE ID has nothing that needs quoting.
		leaves = append(leaves, leaf)
	}
	for i := 0; err == nil && i < len(leaves); i++ {
		if whole := leaves[i].X509(); whole != nil && whole.IsCA {
			report.warn("%s is a CA, and the block does not reach what it issued; for that, disable its identity provider", leaves[i])
		}
		err = b.matchCertificate(ctx, leaves[i], report)
	}
	return err
}

// quickly returns the directory if it loads soon, and otherwise nil.
func (b Blocker) quickly(ctx context.Context) *directory.Snapshot {
	read := b.Store.Preview // Nothing is urgent in a dry run, and store.files may be yet to be written.
	if !b.DryRun {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, lookupPatience)
		defer cancel()
		read = b.Store.Load
	}
	dir, _ := read(ctx) // The callers make do with less.
	return dir
}

func (b Blocker) matchUser(ctx context.Context, id string, report *Report) error {
	dir, err := b.Store.Peek(ctx, directory.User{ID: id})
	if err != nil {
		return err
	}
	if _, found := dir.User(id); !found {
		dir = cmp.Or(b.quickly(ctx), dir)
	}
	if user, found := dir.User(id); found {
		report.Matches = append(report.Matches, fmt.Sprintf("user %q (id %s) of domain %q", user.Name, user.ID, user.DomainID))
	} else {
		report.warn("the block matches no user of the directory, and holds only for an ephemeral user or another issuer's with that id: %v", dir.NotFound(directory.User{ID: id}))
	}
	return nil
}

func (b Blocker) matchCertificate(ctx context.Context, leaf *peer.Certificate, report *Report) error {
	claimant := &authn.Claimant{Issuer: leaf.Issuer, ProviderID: leaf.ProviderID(), Protocol: b.Protocol, Attributes: leaf.Attributes}
	dir := b.quickly(ctx)
	if dir == nil {
		return fmt.Errorf("the directory takes more than %s to load; repeat the command with --dry-run", lookupPatience)
	}
	subject, err := claimant.Identify(dir)
	if err != nil {
		report.warn("%s maps to no user, so check that it is the one that you meant: %v", leaf, err)
	} else {
		report.Matches = append(report.Matches, fmt.Sprintf("%s, which maps to user %q (id %s) of domain %q", leaf, subject.User.Name, subject.User.ID, subject.Domain.Name))
	}
	return nil
}

// matchUnseen says what can be said without the certificate.
func (b Blocker) matchUnseen(ctx context.Context, blocks []directory.Block, report *Report) error {
	block := blocks[0]
	report.warn("the store holds no certificates, so it cannot tell whose this is; check with `keyway explain --cert FILE`, or look for `blocked` in the decision log")
	if block.NeedsWholeCertificate() {
		report.warn("this block is matched where the proxy forwards Cert. At an Istio sidecar or waypoint, block the SPIFFE ID or the user; " +
			"where only Hash is forwarded, block the SHA-256 fingerprint")
	}
	if block.Serial == "" {
		return nil
	}
	if len(blocks) > 1 {
		report.warn("the serial may be hex or decimal, so both are blocked")
	}
	dir := b.quickly(ctx)
	if dir == nil {
		return nil
	}
	known := slices.ContainsFunc(slices.Collect(dir.Providers()), func(provider directory.Provider) bool {
		return provider.ID == mapping.ProviderID(block.Issuer) || block.HasIssuer(provider.Issuer)
	})
	if known {
		report.Matches = append(report.Matches, fmt.Sprintf("the identity provider %q, serial 0x%s (hex)", block.Issuer, block.Serial))
	} else {
		report.warn("no identity provider has the issuer %q, so check its spelling", block.Issuer)
	}
	return nil
}
