package tokenbind

import (
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
	josejson "github.com/go-jose/go-jose/v4/json"
)

// KeySet is an issuer's public signing keys. A nil KeySet has none.
type KeySet struct {
	keys    []jose.JSONWebKey
	skipped []skippedKey
}

type skippedKey struct{ id, why string }

// ParseKeySet reads a JWK Set or a SPIFFE bundle. As RFC 7517 section 5 asks, it
// passes over keys that it cannot use: unknown types, secrets, encryption keys
// and short RSA keys. The refusal of a token that needs one says why.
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
		if key, err := signingKey(member); err == nil {
			set.keys = append(set.keys, key)
		} else {
			var named struct {
				ID string `json:"kid"`
			}
			_ = json.Unmarshal(member, &named) // A key need not have an id.
			set.skipped = append(set.skipped, skippedKey{named.ID, err.Error()})
		}
	}
	return set, nil
}

func signingKey(text []byte) (key jose.JSONWebKey, err error) {
	if key.UnmarshalJSON(text) != nil {
		err = key.UnmarshalJSON(withoutCertificate(text))
	}
	if err != nil {
		return key, fmt.Errorf("it cannot be read: %w", err)
	}
	switch public, isRSA := key.Key.(*rsa.PublicKey); {
	case !key.IsPublic():
		return key, errors.New("it is a secret or a private key")
	case key.Use != "" && key.Use != "sig" && key.Use != "jwt-svid":
		return key, fmt.Errorf("its use is %.32q, not sig or jwt-svid", key.Use)
	case isRSA && public.N.BitLen() < minimumRSABits:
		return key, fmt.Errorf("it is an RSA key of %d bits, and %d are needed", public.N.BitLen(), minimumRSABits)
	}
	return key, nil
}

// withoutCertificate drops the members that only describe a key's certificate. Issuers
// write them in ways that go-jose refuses, and the key does not depend on them.
func withoutCertificate(text []byte) []byte {
	var members map[string]json.RawMessage
	if josejson.Unmarshal(text, &members) != nil {
		return text
	}
	maps.DeleteFunc(members, func(name string, _ json.RawMessage) bool { return strings.HasPrefix(name, "x5") })
	bare, _ := json.Marshal(members) // They were just read.
	return bare
}

// MarshalJSON writes a JWK Set.
func (s *KeySet) MarshalJSON() ([]byte, error) { return json.Marshal(jose.JSONWebKeySet{Keys: s.keys}) }

// verify returns the payload. Where the token or a key has no id, that key is tried.
func (s *KeySet) verify(signed *jose.JSONWebSignature) ([]byte, error) {
	header := signed.Signatures[0].Header
	err := ErrUnknownKey
	if s == nil {
		return nil, err
	}
	mayBe := func(id string) bool { return header.KeyID == "" || id == "" || id == header.KeyID }
	for _, key := range s.keys {
		if !mayBe(key.KeyID) {
			continue
		}
		if key.Algorithm != "" && key.Algorithm != header.Algorithm {
			if header.KeyID != "" && key.KeyID == header.KeyID {
				err = fmt.Errorf("%w: its algorithm is %s, and the key is for %.32s", ErrWrongSignature, header.Algorithm, key.Algorithm)
			}
			continue
		}
		if text, err := signed.Verify(key.Key); err == nil {
			return text, nil
		}
		if header.KeyID == "" || key.KeyID == header.KeyID {
			err = ErrWrongSignature
		}
	}
	i := slices.IndexFunc(s.skipped, func(key skippedKey) bool { return key.id == header.KeyID })
	if i < 0 {
		i = slices.IndexFunc(s.skipped, func(key skippedKey) bool { return mayBe(key.id) })
	}
	if i >= 0 {
		err = fmt.Errorf("%w; the key %.64q was skipped: %s", err, s.skipped[i].id, s.skipped[i].why)
	}
	return nil, err
}
