package assertion

import (
	"crypto"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/keyway/keyway/internal/base/cache"
	"github.com/keyway/keyway/internal/config"
)

// Signer makes the assertions of one configuration. It is safe for concurrent use.
type Signer struct {
	settings *config.Assertions
	signer   jose.Signer // nil while the key folder is empty
	jwks     []byte
	// signed is keyed by all that a statement says.
	signed *cache.Cache[[sha256.Size]byte, *Signed]
}

// Signed is an assertion, and the time in which it is handed out.
type Signed struct {
	Text          string
	from, renewAt time.Time
}

// FreshAt reports whether the assertion may still be handed out: it has half of
// its lifetime left, or a new one would last no longer.
func (s *Signed) FreshAt(now time.Time) bool { return !now.Before(s.from) && now.Before(s.renewAt) }

// NewSigner reads the keys. It remembers as many assertions as cached, and
// refuses a key that is also in one of tokenKeyFiles.
func NewSigner(settings *config.Assertions, tokenKeyFiles []config.Path, cached int) (*Signer, error) {
	keys, err := loadKeys(settings, tokenKeyFiles)
	if err != nil {
		return nil, err
	}
	s := &Signer{settings: settings, signed: cache.New[[sha256.Size]byte, *Signed](cached)}
	published := jose.JSONWebKeySet{Keys: make([]jose.JSONWebKey, len(keys))}
	for i, key := range keys {
		public := jose.JSONWebKey{Key: key.Public(), Algorithm: string(jose.ES256), Use: "sig"}
		thumbprint, err := public.Thumbprint(crypto.SHA256)
		if err != nil {
			return nil, err
		}
		public.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
		published.Keys[i] = public
	}
	if len(keys) > 0 {
		key := jose.SigningKey{Algorithm: jose.ES256, Key: jose.JSONWebKey{Key: keys[0], KeyID: published.Keys[0].KeyID}}
		if s.signer, err = jose.NewSigner(key, (&jose.SignerOptions{}).WithType(Type)); err != nil {
			return nil, err
		}
	}
	s.jwks, err = json.Marshal(published)
	return s, err
}

// JWKS returns the public keys as a JWK Set. Do not change it.
func (s *Signer) JWKS() []byte { return s.jwks }

// Sign returns an assertion that is fresh at now: an earlier one if it says exactly the same.
func (s *Signer) Sign(statement *Statement, now time.Time) (*Signed, error) {
	if s.signer == nil {
		return nil, errors.New("there is no key for assertions in " + string(s.settings.KeyFolder))
	}
	// Without a time of issue, the claims are the statement alone.
	timeless, err := json.Marshal(s.claims(statement, time.Time{}, statement.Until))
	if err != nil {
		return nil, err
	}
	key := sha256.Sum256(timeless)
	if known, ok := s.signed.Get(key); ok && known.FreshAt(now) {
		return known, nil
	}
	issued, expires, renewAt := s.period(statement, now)
	payload, err := json.Marshal(s.claims(statement, issued, expires))
	if err != nil {
		return nil, err
	}
	signature, err := s.signer.Sign(payload)
	if err != nil {
		return nil, err
	}
	made := &Signed{from: issued, renewAt: renewAt}
	if made.Text, err = signature.CompactSerialize(); err != nil {
		return nil, err
	}
	s.signed.Set(key, made)
	return made, nil
}

// Specimen returns what Sign would, with a word in place of the signature. It
// needs no key, and is safe to show.
func (s *Signer) Specimen(statement *Statement, now time.Time) (*Signed, error) {
	issued, expires, _ := s.period(statement, now)
	payload, err := json.Marshal(s.claims(statement, issued, expires))
	encode := base64.RawURLEncoding.EncodeToString
	return &Signed{Text: encode([]byte(`{"alg":"ES256","typ":"`+Type+`"}`)) + "." + encode(payload) + ".unsigned"}, err
}

// period counts whole seconds on the wall clock, as a JWT does.
func (s *Signer) period(statement *Statement, now time.Time) (issued, expires, renewAt time.Time) {
	issued, lifetime := now.Truncate(time.Second), s.settings.Lifetime.Duration
	if until := statement.Until; !until.IsZero() && !until.After(issued.Add(lifetime)) {
		return issued, until, until
	}
	return issued, issued.Add(lifetime), issued.Add(lifetime / 2)
}

func (s *Signer) claims(statement *Statement, issued, expires time.Time) claims {
	return claims{
		Issuer: s.settings.Issuer, Audience: statement.Audience, IssuedAt: issued.Unix(), ExpiresAt: expires.Unix(),
		caller: callerOf(&statement.Identity), Confirmation: confirmation{statement.Thumbprint}, Bound: statement.Bound,
	}
}
