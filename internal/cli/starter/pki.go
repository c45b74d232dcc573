package starter

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/signed"
)

const (
	caYears     = 10
	maxPKIDays  = caYears * 365
	rsaKeyBits  = 3072
	caFilesName = "ca"
)

var signerName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// PKI describes a certificate for signing tokens and messages. Its fields are the flags of `keyway pki setup`.
type PKI struct {
	Folder, Signer, Organization, KeyType string
	Days                                  int
}

// Write makes the signer, and a CA unless the folder has one. It returns the paths of the new files.
func (s PKI) Write() (signer *x509.Certificate, written []string, err error) {
	switch {
	case !signerName.MatchString(s.Signer) || strings.EqualFold(s.Signer, caFilesName):
		return nil, nil, fmt.Errorf("--signer is %q; use up to 64 letters, digits and . _ -, and not %q", s.Signer, caFilesName)
	case s.Days < 1 || s.Days > maxPKIDays:
		return nil, nil, fmt.Errorf("--days must be from 1 to %d", maxPKIDays)
	case s.KeyType != "ecdsa" && s.KeyType != "rsa":
		return nil, nil, fmt.Errorf("--key-type is %q; use ecdsa or rsa", s.KeyType)
	}
	if existing := s.existing(s.Signer); len(existing) > 0 {
		return nil, nil, fmt.Errorf("%s exists, and nothing was changed; choose another --signer or folder", existing[0])
	}
	pairs := map[string]*devca.KeyPair{}
	ca, isNew, err := s.authority()
	if err != nil {
		return nil, nil, err
	} else if isNew {
		pairs[caFilesName] = ca
	}
	spec, err := s.spec(s.Signer, peer.Earlier(time.Now().AddDate(0, 0, s.Days), ca.Cert.NotAfter))
	if err != nil {
		return nil, nil, err
	}
	// With the usages of TLS, `openssl cms -verify` would refuse the certificate.
	spec.Edit = func(template *x509.Certificate) { template.ExtKeyUsage = nil }
	if pairs[s.Signer], err = ca.Issue(spec); err != nil {
		return nil, nil, err
	}
	files := Files{}
	if err := files.addPairs(pairs); err != nil {
		return nil, nil, err
	}
	if err := files.Write(s.Folder); err != nil {
		return nil, nil, err
	}
	for _, name := range files.Names() {
		written = append(written, filepath.Join(s.Folder, name))
	}
	return pairs[s.Signer].Cert, written, nil
}

func (s PKI) paths(name string) (cert, key string) {
	return filepath.Join(s.Folder, name+".pem"), filepath.Join(s.Folder, name+".key")
}

func (s PKI) existing(name string) []string {
	cert, key := s.paths(name)
	return slices.DeleteFunc([]string{cert, key}, func(path string) bool {
		_, err := os.Lstat(path)
		return err != nil
	})
}

// authority returns the folder's CA, or a new one if it has none.
func (s PKI) authority() (ca *devca.KeyPair, isNew bool, err error) {
	if len(s.existing(caFilesName)) == 0 {
		spec, err := s.spec("Token CA", time.Now().AddDate(caYears, 0, 0))
		if err == nil {
			ca, err = devca.NewCA(spec)
		}
		return ca, true, err
	}
	certFile, keyFile := s.paths(caFilesName)
	key, err := signed.LoadKey(config.Path(certFile), config.Path(keyFile))
	switch {
	case err != nil:
		return nil, false, fmt.Errorf("the CA in %s cannot be used, and nothing was changed: %w", s.Folder, err)
	case !key.Chain[0].IsCA || time.Now().After(key.Chain[0].NotAfter):
		return nil, false, fmt.Errorf("%s is not a CA, or has expired; choose another folder", certFile)
	}
	return &devca.KeyPair{Cert: key.Chain[0], Key: key.Private}, false, nil
}

func (s PKI) spec(commonName string, notAfter time.Time) (devca.Spec, error) {
	var key crypto.Signer
	var err error
	if s.KeyType == "rsa" {
		key, err = rsa.GenerateKey(rand.Reader, rsaKeyBits)
	} else {
		key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	}
	spec := devca.Named(commonName, s.Organization)
	spec.Key, spec.NotAfter = key, notAfter
	return spec, err
}
