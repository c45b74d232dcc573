package directory

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/format/dn"
)

// Block refuses a caller, whoever owns its records and however it authenticates.
// It names a user, a SPIFFE ID or a certificate. A block that was made from the
// certificate itself has its fingerprint, issuer, serial and subject together.
type Block struct {
	UserID   string `json:"user_id,omitempty"`
	SPIFFEID string `json:"spiffe_id,omitempty"`
	// Fingerprint is the SHA-256 or SHA-1 of the certificate, in lower-case hex.
	Fingerprint string `json:"fingerprint,omitempty"`
	Issuer      string `json:"issuer,omitempty"`
	// Serial is in lower-case hex, without leading zeros.
	Serial  string `json:"serial,omitempty"`
	Subject string `json:"subject,omitempty"`
	Reason  string `json:"reason,omitempty"`
	// ExpiresAt is zero for a block that stays until it is removed.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// Kind implements Record.
func (Block) Kind() string { return "block" }

func (Block) references() []Record { return nil }

func (b Block) String() string { return "block of " + b.Whom() + until(b.ExpiresAt) }

// Whom names the caller that is blocked.
func (b Block) Whom() string {
	switch {
	case b.UserID != "":
		return fmt.Sprintf("user %q", b.UserID)
	case b.SPIFFEID != "":
		return fmt.Sprintf("SPIFFE ID %q", b.SPIFFEID)
	case b.Fingerprint == "":
		return fmt.Sprintf("the certificate with serial 0x%s from %q", b.Serial, b.Issuer)
	case b.Subject != "":
		return fmt.Sprintf("the certificate %s (%q)", b.Fingerprint, b.Subject)
	}
	return "the certificate " + b.Fingerprint
}

// Check implements Record.
func (b Block) Check() error {
	named := slices.DeleteFunc([]string{b.UserID, b.SPIFFEID, b.Fingerprint + b.Serial}, func(text string) bool { return text == "" })
	switch {
	case len(named) != 1:
		return errors.New("give exactly one of a user, a SPIFFE ID and a certificate")
	case (b.Issuer == "") != (b.Serial == ""):
		return errors.New("give the issuer and the serial together")
	case b.Issuer != "" && issuerKey(b.Issuer) == "":
		return fmt.Errorf("the issuer %q is not a distinguished name", b.Issuer)
	}
	return cmp.Or(checkOptional("user", b.UserID), checkOptional("the SPIFFE ID", b.SPIFFEID), checkEnd(b.ExpiresAt))
}

// keyParts identify the block in its stored key.
func (b Block) keyParts() []string {
	switch {
	case b.UserID != "":
		return []string{"block", "user", b.UserID}
	case b.SPIFFEID != "":
		return []string{"block", "spiffe", b.SPIFFEID}
	case b.Fingerprint != "":
		return []string{"block", "fingerprint", b.Fingerprint}
	}
	return []string{"block", "serial", b.Serial, b.Issuer}
}

func decodeBlock(parts []string, text string) Record {
	switch {
	case len(parts) == 2 && parts[0] == "user":
		return filled(Block{UserID: parts[1]}, text)
	case len(parts) == 2 && parts[0] == "spiffe":
		return filled(Block{SPIFFEID: parts[1]}, text)
	case len(parts) == 2 && parts[0] == "fingerprint":
		return filled(Block{Fingerprint: parts[1]}, text)
	case len(parts) == 3 && parts[0] == "serial":
		return filled(Block{Serial: parts[1], Issuer: parts[2]}, text)
	}
	return nil
}

// issuerKey is the same for a name and its reverse, since tools print both orders.
// It is empty for text that is no name.
func issuerKey(issuer string) string {
	name, err := dn.Parse(issuer)
	if err != nil || name.IsEmpty() {
		return ""
	}
	return min(name.Key(), name.Reversed().Key())
}

// HasIssuer reports whether the block names that issuer, however either is spelt.
func (b Block) HasIssuer(issuer string) bool {
	return b.Issuer != "" && issuerKey(b.Issuer) == issuerKey(issuer)
}

// trait is one thing by which a block is found.
type trait struct {
	kind traitKind
	text string
}

type traitKind uint8

const (
	byKey traitKind = iota
	byUser
	bySPIFFEID
	byFingerprint
	bySerial
	// These two find the blocks that may be of a certificate which the proxy forwarded only in part.
	byIssuerAlone
	bySubjectAlone
)

func (b Block) traits() []trait {
	traits := []trait{{byKey, Key(b)}, {byUser, b.UserID}, {bySPIFFEID, b.SPIFFEID}, {byFingerprint, b.Fingerprint}, {bySubjectAlone, b.Subject}}
	if b.Serial != "" {
		traits = append(traits, trait{bySerial, b.Serial + " " + issuerKey(b.Issuer)})
		if b.Fingerprint == "" {
			traits = append(traits, trait{byIssuerAlone, issuerKey(b.Issuer)})
		}
	}
	return slices.DeleteFunc(traits, func(t trait) bool { return t.text == "" })
}

// blockRow lists a block under one of its traits.
type blockRow struct {
	trait
	key   string
	block *Block
}

func blockRowLess(a, b blockRow) bool {
	return cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.text, b.text), cmp.Compare(a.key, b.key)) < 0
}

func (s *Snapshot) putBlock(block Block) {
	s.removeBlock(block)
	for _, t := range block.traits() {
		s.blocks.Set(blockRow{t, Key(block), &block})
	}
	s.blockCount++
	s.addEnding(block)
}

func (s *Snapshot) removeBlock(like Block) {
	if old, ok := s.blockWith(trait{byKey, Key(like)}); ok {
		for _, t := range old.traits() {
			s.blocks.Delete(blockRow{trait: t, key: Key(old)})
		}
		s.blockCount--
		s.dropEnding(old)
	}
}

func (s *Snapshot) blockWith(t trait) (Block, bool) {
	if s.blockCount == 0 {
		return Block{}, false
	}
	if row, ok := s.blocks.first(blockRow{trait: t}); ok && row.trait == t {
		return *row.block, true
	}
	return Block{}, false
}

// HasBlocks reports whether anyone is blocked.
func (s *Snapshot) HasBlocks() bool { return s.blockCount > 0 }

// Blocks lists the blocks.
func (s *Snapshot) Blocks() iter.Seq[Block] {
	return func(yield func(Block) bool) {
		s.blocks.Scan(func(row blockRow) bool { return row.kind == byKey && yield(*row.block) })
	}
}

// UserBlock finds the block of a user, who need not be in the directory.
func (s *Snapshot) UserBlock(userID string) (Block, bool) { return s.blockWith(trait{byUser, userID}) }

// CertificateFacts is what is known of a certificate. What was not seen is empty.
type CertificateFacts struct {
	// SHA256, SHA1 and Serial are spelt as in a Block.
	SHA256, SHA1, Serial string
	Issuer, Subject      string
	SPIFFEIDs            []string
	// Twins are the fingerprints that its holder can give it without the CA.
	Twins []string
}

// CertificateTraits is CertificateFacts, made ready for any number of look-ups.
type CertificateTraits []trait

// Traits leaves no way round a block where the facts are incomplete: an unseen
// serial may be any that is blocked for the issuer, and a certificate of which
// not even the hash was seen may be any that is blocked with its subject.
func (f CertificateFacts) Traits() CertificateTraits {
	traits := CertificateTraits{{byFingerprint, f.SHA256}, {byFingerprint, f.SHA1}}
	for _, twin := range f.Twins {
		traits = append(traits, trait{byFingerprint, twin})
	}
	for _, id := range f.SPIFFEIDs {
		traits = append(traits, trait{bySPIFFEID, id})
	}
	if f.Serial != "" {
		traits = append(traits, trait{bySerial, f.Serial + " " + issuerKey(f.Issuer)})
	} else {
		traits = append(traits, trait{byIssuerAlone, issuerKey(f.Issuer)})
	}
	if f.SHA256 == "" {
		traits = append(traits, trait{bySubjectAlone, f.Subject})
	}
	return slices.DeleteFunc(traits, func(t trait) bool { return t.text == "" })
}

// CertificateBlock finds a block that refuses a certificate. It is not certain
// if the certificate only may be the blocked one.
func (s *Snapshot) CertificateBlock(traits CertificateTraits) (block Block, certain, found bool) {
	for _, t := range traits {
		if block, found = s.blockWith(t); found {
			return block, t.kind < byIssuerAlone, true
		}
	}
	return Block{}, false, false
}

// PlanUnblock plans removing every block of the callers that are named, in
// whichever way it was spelt. It fails if there is none, since success would mislead.
func (s *Snapshot) PlanUnblock(named []Block) (changes Changes, err error) {
	var wanted []trait
	for _, block := range named {
		wanted = append(wanted, block.traits()...)
	}
	for block := range s.Blocks() {
		if slices.ContainsFunc(block.traits(), func(t trait) bool { return t.kind < byIssuerAlone && slices.Contains(wanted, t) }) {
			changes = append(changes, Change{Delete, Entry{block, Operator}})
		}
	}
	if len(changes) == 0 && len(named) > 0 {
		return nil, fmt.Errorf("there is no block of %s; `keyway block list` shows those that there are", named[0].Whom())
	}
	return changes, nil
}
