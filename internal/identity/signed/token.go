package signed

import (
	"cmp"
	"context"
	"crypto/md5" // Keystone's revocation lists name tokens by MD5.
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/token"
)

// How a signed token is named among the store's revocations.
const (
	auditIDPrefix   = "signed-audit:"
	contentIDPrefix = "signed-sha256:"
)

// signedToken is a token whose signature is good.
type signedToken struct {
	Claims
	signer *signer

	// contentHash is the hex SHA-256 of what was signed.
	contentHash string
	// hashes are all that a revocation list may know the token by, besides its audit ids.
	hashes []string
	// isJWT says that the token brought its signer's certificate, which then need not be listed.
	isJWT bool
	// vettedBy is the latest keyring that is known to accept the signer.
	vettedBy atomic.Pointer[keyring]
}

func newToken(claims Claims, signer *signer, content []byte, spellings []string) *signedToken {
	sum := sha256.Sum256(content)
	t := &signedToken{Claims: claims, signer: signer, contentHash: hex.EncodeToString(sum[:])}
	t.hashes = []string{t.contentHash}
	slices.Sort(spellings)
	for _, spelling := range slices.Compact(spellings) {
		short, long := md5.Sum([]byte(spelling)), sha256.Sum256([]byte(spelling)) // A collision could only revoke a token too many.
		t.hashes = append(t.hashes, hex.EncodeToString(short[:]), hex.EncodeToString(long[:]))
	}
	return t
}

// storeID is the same for every spelling. A JWT's jti will not do, since one
// issuer could copy another's and revoke it.
func (t *signedToken) storeID() string {
	if t.isJWT || len(t.AuditIDs) == 0 || t.AuditIDs[0] == "" {
		return contentIDPrefix + t.contentHash
	}
	return auditIDPrefix + t.AuditIDs[0]
}

// readToken checks a token's signature, its signer's certificate, its expiry and
// the revocation list, but not that the signer was entitled.
func (v *Verifier) readToken(ctx context.Context, text string, now time.Time) (*signedToken, error) {
	t, err := withKeyring(ctx, v, now, func(keys *keyring) (t *signedToken, err error) {
		if cms.IsToken(text) {
			t, err = keys.readPKI(text, now)
		} else {
			t, err = keys.readJWT(text, v.settings.JWTAudiences, now)
		}
		if err == nil {
			t.vettedBy.Store(keys)
		}
		return t, err
	})
	if err != nil {
		return nil, err
	}
	if !now.Before(t.ExpiresAt) {
		return nil, reason.TokenExpired.Deny("the token expired at %s", stamp(t.ExpiresAt))
	}
	v.revocations.load(ctx, now)
	if err := v.check(t, now); err != nil {
		return nil, err
	}
	return t, nil
}

func (k *keyring) readPKI(text string, now time.Time) (*signedToken, error) {
	message, err := cms.ParseToken(text)
	if err != nil {
		return nil, reason.InvalidSignature.Deny("the token is not a PKI or PKIZ token: %v", err)
	}
	content, signer, err := k.open(message, nil, now)
	if err != nil {
		return nil, err
	}
	claims, err := ParseBody(content)
	if err != nil {
		return nil, reason.InvalidToken.Deny("signed by %s: %v", signer, err)
	}
	spellings := []string{text}
	// A renewed certificate may have kept its key, and then either can be named as the signer.
	for _, certificate := range k.signers {
		if sameKey(certificate, signer.X509()) {
			for _, der := range message.Originals(certificate) {
				spellings = append(spellings, cms.PKI(der), cms.PKIZ(der))
			}
		}
	}
	return newToken(claims, signer, content, spellings), nil
}

func sameKey(a, b *x509.Certificate) bool {
	return slices.Equal(a.RawSubjectPublicKeyInfo, b.RawSubjectPublicKeyInfo)
}

// check is what can change while a token stays cached. It does no I/O.
func (v *Verifier) check(t *signedToken, now time.Time) error {
	keys, err := v.keyring.current(now)
	if err != nil {
		return err
	}
	if keys != t.vettedBy.Load() || t.signer.listsVersion != keys.listsVersion() {
		if listed := keys.lists(t.signer.X509()); !listed && (!t.isJWT || t.signer.central) {
			return reason.UntrustedSigner.Deny("%s is no longer among the signing certificates", t.signer)
		}
		if _, err := keys.vet(t.signer.X509(), now); err != nil {
			return err
		}
		t.vettedBy.Store(keys)
	}
	revoked, err := v.revocations.current(now)
	if err != nil {
		return err
	}
	return revoked.check(t)
}

// Way implements token.Issuer.
func (*Verifier) Way() config.Way { return config.BySignedToken }

// Recognize implements token.Issuer.
func (v *Verifier) Recognize(text *token.Text) token.Recognition {
	if v.settings.ListsSigners() && cms.IsToken(text.Raw) || len(v.settings.JWTAudiences) > 0 && text.HasChain {
		return token.Mine
	}
	return token.NotMine
}

// Verify implements token.Issuer.
func (v *Verifier) Verify(ctx context.Context, text *token.Text, now time.Time) (*token.Token, error) {
	t, err := v.readToken(ctx, text.Raw, now)
	if err != nil {
		return nil, err
	}
	verified := cmp.Or(t.v3, &token.Token{IssuedAt: t.IssuedAt, ExpiresAt: t.ExpiresAt, Thumbprint: t.Thumbprint})
	verified.ID, verified.Issuer, verified.FreshUntil = t.storeID(), "the signer "+t.signer.String(), t.signer.until
	verified.Check = func(now time.Time) error { return v.check(t, now) }
	var entitled atomic.Pointer[extauthz.Identity]
	verified.Signer = entitled.Load
	// These outlive the request that first brought the token, and so its context.
	verified.Identify = func(dir *directory.Snapshot) (extauthz.Identity, error) {
		identity, why, err := v.rules.entitleToken(context.Background(), t, dir)
		if err == nil && why.rule != "" {
			entitled.Store(&why.signer)
		}
		return identity, err
	}
	verified.Notes = func(dir *directory.Snapshot) []string {
		if _, why, err := v.rules.entitleToken(context.Background(), t, dir); err == nil {
			return []string{why.String()}
		}
		return nil
	}
	return verified, nil
}

// withKeyring runs verify, and once more with newly fetched certificates if the signer was unknown.
func withKeyring[T any](ctx context.Context, v *Verifier, now time.Time, verify func(*keyring) (T, error)) (T, error) {
	var none T
	v.keyring.load(ctx, now)
	keys, err := v.keyring.current(now)
	if err != nil {
		return none, err
	}
	result, err := verify(keys)
	if _, unknown := errors.AsType[unknownSignerError](err); !unknown {
		return result, err
	}
	switch newer, fetchErr := v.keyring.refresh(ctx, now, refetchInterval); {
	case fetchErr != nil:
		return none, reason.SigningDataStale.Deny("%v, and they could not be fetched again: %v", err, fetchErr)
	case newer != keys:
		return verify(newer)
	}
	return none, err
}
