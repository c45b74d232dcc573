package cms

import (
	"crypto/ecdsa"
	"crypto/x509"
	encodingasn1 "encoding/asn1"
	"math/big"
	"slices"

	"github.com/smallstep/pkcs7"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Originals returns each DER that a verified token can have had when it was
// issued under a certificate for the key that signed it.
//
// A signature covers only the content, so whoever has a token can spell it in
// endless ways, and a hash of the text that was presented identifies nothing.
// Hashes of these, as [PKI] and as [PKIZ], do.
func (m *Message) Originals(signer *x509.Certificate) [][]byte {
	info := m.parsed.Signers[0]
	digest, signature := info.DigestAlgorithm.Algorithm, info.EncryptedDigest
	key, isECDSA := signer.PublicKey.(*ecdsa.PublicKey)
	if !isECDSA {
		return [][]byte{bare(m.parsed.Content, signer, digest, signature)}
	}
	// Here it is the signature algorithm that says which digest was verified.
	if i := slices.IndexFunc(ecdsaAlgorithms, info.DigestEncryptionAlgorithm.Algorithm.Equal); i >= 0 {
		digest = digests[i]
	}
	return [][]byte{bare(m.parsed.Content, signer, digest, signature), bare(m.parsed.Content, signer, digest, mirrored(signature, key))}
}

// ecdsaAlgorithms are in the order of digests.
var ecdsaAlgorithms = []encodingasn1.ObjectIdentifier{
	pkcs7.OIDDigestAlgorithmECDSASHA1, pkcs7.OIDDigestAlgorithmECDSASHA256, pkcs7.OIDDigestAlgorithmECDSASHA384, pkcs7.OIDDigestAlgorithmECDSASHA512,
}

// mirrored returns the other valid signature that anyone can make of an ECDSA one: (r, n-s).
func mirrored(signature []byte, key *ecdsa.PublicKey) []byte {
	var pair struct{ R, S *big.Int }
	if _, err := encodingasn1.Unmarshal(signature, &pair); err != nil {
		return signature
	}
	pair.S.Sub(key.Params().N, pair.S)
	other, _ := encodingasn1.Marshal(pair) // Two integers always encode.
	return other
}

// bare encodes SignedData exactly as `openssl cms -sign -nosmimecap -nodetach
// -nocerts -noattr` does. The CMS library cannot leave the certificate out.
func bare(content []byte, signer *x509.Certificate, digest encodingasn1.ObjectIdentifier, signature []byte) []byte {
	explicit := asn1.Tag(0).ContextSpecific().Constructed()
	algorithm := nested(asn1.SEQUENCE, oid(pkcs7.OIDEncryptionAlgorithmRSA), (*cryptobyte.Builder).AddASN1NULL)
	if signer.PublicKeyAlgorithm == x509.ECDSA {
		algorithm = nested(asn1.SEQUENCE, oid(ecdsaAlgorithms[slices.IndexFunc(digests, digest.Equal)]))
	}
	version := func(b *cryptobyte.Builder) { b.AddASN1Int64(1) }
	issuerAndSerial := func(b *cryptobyte.Builder) {
		b.AddBytes(signer.RawIssuer)
		b.AddASN1BigInt(signer.SerialNumber)
	}
	var der cryptobyte.Builder
	nested(asn1.SEQUENCE, oid(pkcs7.OIDSignedData), nested(explicit, nested(asn1.SEQUENCE,
		version,
		nested(asn1.SET, nested(asn1.SEQUENCE, oid(digest))),
		nested(asn1.SEQUENCE, oid(pkcs7.OIDData), nested(explicit, octets(content))),
		nested(asn1.SET, nested(asn1.SEQUENCE,
			version, nested(asn1.SEQUENCE, issuerAndSerial), nested(asn1.SEQUENCE, oid(digest)), algorithm, octets(signature))),
	)))(&der)
	return der.BytesOrPanic()
}

type element = cryptobyte.BuilderContinuation

func nested(tag asn1.Tag, parts ...element) element {
	return func(b *cryptobyte.Builder) {
		b.AddASN1(tag, func(b *cryptobyte.Builder) {
			for _, part := range parts {
				part(b)
			}
		})
	}
}

func oid(id encodingasn1.ObjectIdentifier) element {
	return func(b *cryptobyte.Builder) { b.AddASN1ObjectIdentifier(id) }
}

func octets(content []byte) element {
	return func(b *cryptobyte.Builder) { b.AddASN1OctetString(content) }
}
