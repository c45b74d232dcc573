package signed

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/base/cache"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/format/dn"
	"github.com/keyway/keyway/internal/format/lenientx509"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/peer"
)

const (
	rememberedSigners = 1024
	// maxCandidates bounds the work that certificates inside a message can cause.
	maxCandidates = 4
)

// signer is a signing certificate that is trusted, which is not to say that it may sign for anyone.
type signer struct {
	*peer.Certificate
	// central says that it is one of trusted_for_all.
	central bool

	// until is when the certificate has to be judged again.
	until time.Time
	// listsVersion is that of the revocation lists which it was judged by.
	listsVersion uint64
	claimant     authn.Claimant
}

// keyring is the CAs and signing certificates of one moment.
type keyring struct {
	*standards
	cas, signers []*x509.Certificate
	vetted       *cache.Cache[[sha256.Size]byte, *signer]
}

// standards are what a signing certificate is held to.
type standards struct {
	allowWeak bool
	// centralNames holds the keys of the names in trusted_for_all.
	centralNames map[string]bool
	// rules is nil when only signatures are checked.
	rules *Rules
}

func (s *standards) listsVersion() uint64 {
	if s.rules == nil {
		return 0
	}
	return s.rules.trust.ListsVersion()
}

func (s *standards) newKeyring(cas, signers []*x509.Certificate) *keyring {
	return &keyring{s, cas, signers, cache.New[[sha256.Size]byte, *signer](rememberedSigners)}
}

func (k *keyring) lists(certificate *x509.Certificate) bool {
	return slices.ContainsFunc(k.signers, certificate.Equal)
}

// unknownSignerError is a refusal that newer certificates could lift.
type unknownSignerError struct{ *reason.Denial }

func (e unknownSignerError) Unwrap() error { return e.Denial }

// open returns the content of a message and who signed it: one of the listed
// signers, or of the further certificates.
func (k *keyring) open(message *cms.Message, further []*x509.Certificate, now time.Time) ([]byte, *signer, error) {
	if message.UsesSHA1() && !k.allowWeak {
		return nil, nil, reason.WeakSignature.Deny("the signature uses SHA-1")
	}
	candidates := slices.DeleteFunc(slices.Concat(k.signers, further), func(c *x509.Certificate) bool { return !message.Names(c) })
	var refusal error = unknownSignerError{reason.UntrustedSigner.Deny("the signer, %s, is not among the signing certificates", message.SignerName())}
	for _, certificate := range candidates[:min(len(candidates), maxCandidates)] {
		signer, err := k.vet(certificate, now)
		if err != nil {
			refusal = err
			continue
		}
		content, err := message.Verify(certificate)
		if err == nil {
			return content, signer, nil
		}
		refusal = reason.InvalidSignature.Deny("the signature is not that of %s: %v", signer, err)
	}
	return nil, nil, refusal
}

// vet judges a signing certificate, and remembers a yes for as long as it holds.
func (k *keyring) vet(certificate *x509.Certificate, now time.Time) (*signer, error) {
	key := sha256.Sum256(certificate.Raw)
	if signer, ok := k.vetted.Get(key); ok && now.Before(signer.until) && signer.listsVersion == k.listsVersion() {
		return signer, nil
	}
	// The certificate may lie within a large message, which the cache must not keep alive.
	certificate, err := lenientx509.ParseCertificate(bytes.Clone(certificate.Raw))
	if err != nil {
		return nil, err
	}
	described, err := peer.FromSigner(certificate)
	if err != nil {
		return nil, reason.UntrustedSigner.Deny("%v", err)
	}
	vetted := &signer{Certificate: described, listsVersion: k.listsVersion(), central: k.lists(certificate) && k.centralNames[subjectKey(certificate)]}
	if vetted.until, err = k.verifyChain(described, now); err != nil {
		return nil, err
	}
	if k.rules != nil {
		until, err := k.rules.vet(vetted, now)
		if err != nil {
			return nil, err
		}
		vetted.until = peer.Earlier(vetted.until, until)
	}
	k.vetted.Set(key, vetted)
	return vetted, nil
}

// verifyChain wants the direct issuer among the CAs. An intermediate that came
// with the signature could bear the name of any other issuer, and so pass for it.
func (k *keyring) verifyChain(signer *peer.Certificate, now time.Time) (until time.Time, err error) {
	leaf := signer.X509()
	if leaf.KeyUsage != 0 && leaf.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) == 0 {
		return time.Time{}, reason.UntrustedSigner.Deny("the key usage of %s does not allow signatures", signer)
	}
	err = unknownSignerError{reason.UntrustedSigner.Deny(
		"%q, the direct issuer of %s, is not among the signing CAs; add its certificate, even if it is an intermediate", signer.Issuer, signer)}
	for _, ca := range k.cas {
		if !bytes.Equal(ca.RawSubject, leaf.RawIssuer) {
			continue
		}
		if weakness := weaknessOf(leaf, ca); weakness != "" && !k.allowWeak {
			err = reason.WeakSignature.Deny("the certificate of %s %s", signer, weakness)
		} else if problem := checkIssued(leaf, ca, now); problem != nil {
			err = reason.UntrustedSigner.Deny("the certificate of %s does not verify against %q: %v", signer, signer.Issuer, problem)
		} else {
			return peer.Earlier(leaf.NotAfter, ca.NotAfter), nil
		}
	}
	return time.Time{}, err
}

func checkIssued(leaf, ca *x509.Certificate, now time.Time) error {
	if !signedWithSHA1(leaf) {
		roots := x509.NewCertPool()
		roots.AddCert(ca)
		_, err := leaf.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
		return err
	}
	// Verify never accepts SHA-1, with which Keystone's own pki_setup signed.
	for _, certificate := range []*x509.Certificate{leaf, ca} {
		if now.Before(certificate.NotBefore) || now.After(certificate.NotAfter) {
			return fmt.Errorf("%q is valid only from %s to %s", certificate.Subject, stamp(certificate.NotBefore), stamp(certificate.NotAfter))
		}
	}
	switch {
	case ca.Version >= 3 && !ca.IsCA, ca.KeyUsage != 0 && ca.KeyUsage&x509.KeyUsageCertSign == 0:
		return errors.New("that is not a CA")
	case len(leaf.UnhandledCriticalExtensions) > 0 || hasNameConstraints(ca):
		return errors.New("critical extensions and name constraints cannot be checked under SHA-1")
	}
	return ca.CheckSignature(leaf.SignatureAlgorithm, leaf.RawTBSCertificate, leaf.Signature)
}

func hasNameConstraints(ca *x509.Certificate) bool {
	for _, extension := range ca.Extensions {
		if extension.Id.String() == "2.5.29.30" {
			return true
		}
	}
	return false
}

func signedWithSHA1(certificate *x509.Certificate) bool {
	return certificate.SignatureAlgorithm == x509.SHA1WithRSA || certificate.SignatureAlgorithm == x509.ECDSAWithSHA1
}

// weaknessOf ends a sentence about a certificate, or returns "". How the CA's
// own certificate is signed does not matter: it is trusted as it stands.
func weaknessOf(leaf, ca *x509.Certificate) string {
	switch {
	case weakKey(leaf) != "":
		return "has " + weakKey(leaf)
	case weakKey(ca) != "":
		return "comes from a CA with " + weakKey(ca)
	case signedWithSHA1(leaf):
		return "is signed with SHA-1"
	}
	return ""
}

func weakKey(certificate *x509.Certificate) string {
	if key, ok := certificate.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() < 2048 {
		return fmt.Sprintf("an RSA key of %d bits", key.N.BitLen())
	}
	if key, ok := certificate.PublicKey.(*ecdsa.PublicKey); ok && key.Params().BitSize < 256 {
		return "a key on the curve " + key.Params().Name
	}
	return ""
}

func subjectKey(certificate *x509.Certificate) string {
	subject, _ := dn.FromDER(certificate.RawSubject) // One that is malformed is empty, and no entry of trusted_for_all is.
	return subject.Key()
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
