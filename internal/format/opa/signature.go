package opa

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/bundle"
)

const signaturesFile = ".signatures.json"

// Signers says whose signature a bundle needs. The zero value asks for none.
type Signers struct {
	Keys []crypto.PublicKey
	// Scope is the claim of that name, which the signature must have exactly.
	Scope string
}

// verify checks that the files are exactly those that one of the keys signed.
func (s Signers) verify(files []File) error {
	at := slices.IndexFunc(files, func(file File) bool { return file.Path == signaturesFile })
	if at < 0 {
		return errors.New("it is not signed, but public_key_file is set; build it with opa build --signing-key")
	}
	var signatures bundle.SignaturesConfig
	if err := json.Unmarshal(files[at].Content, &signatures); err != nil {
		return fmt.Errorf("%s is damaged: %w", signaturesFile, err)
	}
	signed, err := s.signedFiles(signatures)
	if err != nil {
		return err
	}
	for i, file := range files {
		if i == at {
			continue
		}
		// This takes the file off the list.
		if err := bundle.VerifyBundleFile(file.Path, *bytes.NewBuffer(file.Content), signed); err != nil {
			return fmt.Errorf("it is not what its signature covers: %w", err)
		}
	}
	if len(signed) > 0 {
		return fmt.Errorf("it is not what its signature covers: it lacks %q", slices.Sorted(maps.Keys(signed)))
	}
	return nil
}

func (s Signers) signedFiles(signatures bundle.SignaturesConfig) (map[string]bundle.FileInfo, error) {
	for _, key := range s.Keys {
		der, err := x509.MarshalPKIXPublicKey(key)
		if err != nil {
			return nil, err
		}
		for _, algorithm := range algorithmsOf(key) {
			keys := map[string]*bundle.KeyConfig{"key": {Key: string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})), Algorithm: algorithm}}
			listed, err := bundle.VerifyBundleSignature(signatures, bundle.NewVerificationConfig(keys, "key", s.Scope, nil))
			if err != nil {
				continue
			}
			signed := map[string]bundle.FileInfo{}
			for name, file := range listed {
				signed[cleanPath(name)] = file
			}
			return signed, nil
		}
	}
	return nil, fmt.Errorf("its signature is not that of a key in public_key_file, or has a scope other than %q", s.Scope)
}

// algorithmsOf goes by the key and not by what the signature says of itself, so a public key never serves as an HMAC secret.
func algorithmsOf(key crypto.PublicKey) []string {
	switch key.(type) {
	case *rsa.PublicKey:
		return []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512"}
	case *ecdsa.PublicKey:
		return []string{"ES256", "ES384", "ES512"}
	case ed25519.PublicKey:
		return []string{"EdDSA"}
	}
	return nil
}
