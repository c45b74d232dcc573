package tokenbind

import (
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/go-jose/go-jose/v4"
)

// KeySet is an issuer's public signing keys. A nil KeySet has none.
type KeySet struct{ keys []jose.JSONWebKey }

// ParseKeySet reads a JWK Set. As RFC 7517 section 5 asks, it passes over keys
// that it cannot use: unknown types, secrets, encryption keys and short RSA keys.
func ParseKeySet(text []byte) (*KeySet, error) {
	var document struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.Unmarshal(text, &document); err != nil {
		return nil, fmt.Errorf("it is not a JWK Set: %w", err)
	}
	if document.Keys == nil {
		return nil, errors.New(`it is not a JWK Set: it has no "keys"`)
	}
	set := &KeySet{keys: []jose.JSONWebKey{}}
	for _, member := range document.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(member) != nil || !key.IsPublic() || key.Use != "" && key.Use != "sig" {
			continue
		}
		if public, ok := key.Key.(*rsa.PublicKey); !ok || public.N.BitLen() >= minimumRSABits {
			set.keys = append(set.keys, key)
		}
	}
	return set, nil
}

// MarshalJSON writes a JWK Set.
func (s *KeySet) MarshalJSON() ([]byte, error) { return json.Marshal(jose.JSONWebKeySet{Keys: s.keys}) }

// verify returns the payload. A token without a key id is tried against every key.
func (s *KeySet) verify(signed *jose.JSONWebSignature) ([]byte, error) {
	header := signed.Signatures[0].Header
	err := ErrUnknownKey
	if s == nil {
		return nil, err
	}
	for _, key := range s.keys {
		if header.KeyID != "" && key.KeyID != header.KeyID {
			continue
		}
		err = errors.New("the token's signature is wrong")
		if key.Algorithm != "" && key.Algorithm != header.Algorithm {
			continue
		}
		if text, err := signed.Verify(key.Key); err == nil {
			return text, nil
		}
	}
	return nil, err
}
