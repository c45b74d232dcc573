package signed

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/format/payload"
	"github.com/keyway/keyway/internal/format/textfile"
)

// listDocument is Keystone's revocation list: either the entries, or the same
// document with the entries as the content of a CMS message in PEM.
type listDocument struct {
	Revoked []listEntry `json:"revoked,omitzero"`
	Signed  string      `json:"signed,omitempty"`
}

type listEntry struct {
	// ID is the hex MD5 or SHA-256 of the token's text, or the SHA-256 of its content.
	ID      string `json:"id"`
	AuditID string `json:"audit_id,omitempty"`
	// Expires is only passed on: a listed token is revoked whatever it says.
	Expires string `json:"expires,omitempty"`
}

type revocationList struct {
	entries       []listEntry
	ids, auditIDs map[string]bool
	// source is the hash of the text, which saves parsing it again each second.
	source [sha256.Size]byte
}

func (l *revocationList) check(t *signedToken) error {
	if len(l.entries) == 0 {
		return nil
	}
	if i := slices.IndexFunc(t.hashes, func(hash string) bool { return l.ids[hash] }); i >= 0 {
		return reason.TokenRevoked.Deny("the revocation list has the token's hash, %s", t.hashes[i])
	}
	if i := slices.IndexFunc(t.AuditIDs, func(id string) bool { return l.auditIDs[id] }); i >= 0 {
		return reason.TokenRevoked.Deny("the revocation list has the token's audit id %q", t.AuditIDs[i])
	}
	return nil
}

// parseRevocations refuses anything that is not clearly a list, since an empty one revives every token.
func (v *Verifier) parseRevocations(ctx context.Context, name string, raw []byte, previous *revocationList) (*revocationList, error) {
	list := &revocationList{ids: map[string]bool{}, auditIDs: map[string]bool{}, source: sha256.Sum256(raw)}
	if previous != nil && previous.source == list.source {
		return previous, nil
	}
	text, err := textfile.Decode(name, raw)
	if err != nil {
		return nil, err
	}
	document, err := decodeList(text)
	if err == nil && document.Signed != "" {
		document, err = v.openList(ctx, document.Signed)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	list.entries = document.Revoked
	for i, entry := range list.entries {
		if entry.ID == "" && entry.AuditID == "" {
			return nil, fmt.Errorf("%s: revoked[%d] has neither an id nor an audit_id", name, i)
		}
		list.ids[strings.ToLower(strings.TrimSpace(entry.ID))], list.auditIDs[strings.TrimSpace(entry.AuditID)] = true, true
	}
	delete(list.auditIDs, "")
	return list, nil
}

func decodeList(text []byte) (listDocument, error) {
	var document listDocument
	if err := json.Unmarshal(text, &document); err != nil {
		return document, fmt.Errorf(`it is not a revocation list in JSON, {"revoked": [{"id": …}]}: %w`, explainJSON(text, err))
	}
	// Of a key that is repeated, one value would be lost, and its tokens revived.
	if _, err := payload.DecodeJSON(text); err != nil {
		return document, err
	}
	if (document.Revoked == nil) == (document.Signed == "") {
		return document, errors.New(`a revocation list has one of the keys "revoked" and "signed"`)
	}
	return document, nil
}

// openList asks only that a listed certificate signed the list. That signer
// need not be a user, so the Rules are left out.
func (v *Verifier) openList(ctx context.Context, signed string) (listDocument, error) {
	message, err := cms.Parse([]byte(signed))
	if err != nil {
		return listDocument{}, fmt.Errorf("the signed list cannot be read: %w", err)
	}
	now := time.Now()
	content, err := withKeyring(ctx, v, now, func(keys *keyring) ([]byte, error) {
		content, _, err := (&standards{allowWeak: v.allowWeak}).newKeyring(keys.cas, keys.signers).open(message, nil, now)
		return content, err
	})
	if err != nil {
		// Not wrapped: that the list is bad is no verdict on a token.
		return listDocument{}, errors.New("the list's signature is refused: " + err.Error())
	}
	document, err := decodeList(content)
	if err == nil && document.Revoked == nil {
		err = errors.New("the signed list holds another signed list")
	}
	return document, err
}

// RevocationList returns the document for Keystone's paths: the signed tokens
// that were revoked in the store, and the configured list. It is signed if there
// is a key and sign is true.
func (v *Verifier) RevocationList(ctx context.Context, dir *directory.Snapshot, sign bool, now time.Time) ([]byte, error) {
	v.revocations.load(ctx, now)
	configured, err := v.revocations.current(now)
	if err != nil {
		return nil, err
	}
	entries := append([]listEntry{}, configured.entries...)
	for revocation := range dir.Expired(now.AddDate(1000, 0, 0)) {
		entry := listEntry{Expires: stamp(revocation.ExpiresAt)}
		if id, ok := strings.CutPrefix(revocation.TokenID, auditIDPrefix); ok {
			// Keystone's clients expect an id in every entry.
			entry.ID, entry.AuditID = id, id
		} else if entry.ID, ok = strings.CutPrefix(revocation.TokenID, contentIDPrefix); !ok {
			continue
		}
		entries = append(entries, entry)
	}
	// A server may be polling its own list.
	slices.SortFunc(entries, func(a, b listEntry) int { return strings.Compare(a.ID+a.AuditID, b.ID+b.AuditID) })
	plain, err := json.Marshal(listDocument{Revoked: slices.Compact(entries)})
	if err != nil || !sign || v.listKey == nil {
		return plain, err
	}
	der, err := v.listKey.SignBare(plain)
	if err != nil {
		return nil, err
	}
	return json.Marshal(listDocument{Signed: string(cms.PEM(der))})
}
