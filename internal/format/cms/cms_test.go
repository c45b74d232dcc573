package cms_test

import (
	"bytes"
	"compress/zlib"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"io"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/cms"
)

func TestCMS(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "cms")
}

var (
	ca        = devca.Must(devca.NewCA(devca.Named("Token CA", "acme")))
	ecdsaPair = devca.Must(ca.Issue(devca.Named("ecdsa", "acme")))
	rsaPair   = devca.Must(ca.Issue(devca.Spec{Key: devca.Must(rsa.GenerateKey(rand.Reader, 2048))}))

	body = []byte(`{"token": {"note": "` + strings.Repeat("long enough to start with MII ", 4) + `"}}`)
)

func keyOf(pair *devca.KeyPair) cms.Key {
	return cms.Key{Chain: []*x509.Certificate{pair.Cert}, Private: pair.Key}
}

// openssl runs `openssl cms` where signer.pem, signer.key, ca.pem and content are.
func openssl(pair *devca.KeyPair, content, stdin []byte, args string) []byte {
	GinkgoHelper()
	dir := GinkgoT().TempDir()
	Expect(pair.WriteFiles(filepath.Join(dir, "signer"))).To(Succeed())
	Expect(os.WriteFile(filepath.Join(dir, "ca.pem"), ca.CertPEM(), 0o600)).To(Succeed())
	Expect(os.WriteFile(filepath.Join(dir, "content"), content, 0o600)).To(Succeed())
	cmd := exec.Command("openssl", strings.Fields("cms "+args)...)
	cmd.Dir, cmd.Stdin, cmd.Stderr = dir, bytes.NewReader(stdin), GinkgoWriter
	output, err := cmd.Output()
	Expect(err).NotTo(HaveOccurred())
	return output
}

const (
	sign     = "-sign -signer signer.pem -inkey signer.key -in content "
	signBare = sign + "-outform DER -nosmimecap -nodetach -nocerts -noattr "
	verify   = "-verify -CAfile ca.pem -purpose any -binary "
)

func compressed(text []byte) string {
	var out bytes.Buffer
	writer := zlib.NewWriter(&out)
	devca.Must(writer.Write(text))
	Expect(writer.Close()).To(Succeed())
	return "PKIZ_" + base64.URLEncoding.EncodeToString(out.Bytes())
}

var _ = DescribeTableSubtree("with a key", func(pair *devca.KeyPair) {
	text := []byte("two\nlines\n")

	DescribeTable("reads the messages of openssl",
		func(options, want string) {
			message, err := cms.Parse(openssl(pair, text, nil, sign+options))
			Expect(err).NotTo(HaveOccurred())
			if message.Detached() {
				Expect(message.Attach(text)).To(Succeed())
			}
			Expect(message.Names(pair.Cert)).To(BeTrue())
			Expect(message.Verify(pair.Cert)).To(BeEquivalentTo(want))
		},
		Entry("multipart S/MIME", "", "two\r\nlines\r\n"),
		Entry("multipart S/MIME with CRLF", "-crlfeol", "two\r\nlines\r\n"),
		Entry("multipart S/MIME, binary", "-binary", "two\nlines\n"),
		Entry("opaque S/MIME", "-nodetach -binary", "two\nlines\n"),
		Entry("PEM", "-nodetach -binary -outform PEM -md sha512", "two\nlines\n"),
		Entry("streamed BER", "-nodetach -binary -outform DER -stream", "two\nlines\n"),
		Entry("detached, as text", "-outform PEM", "two\nlines\n"),
		Entry("detached, without attributes", "-binary -noattr -outform DER", "two\nlines\n"),
	)

	It("writes messages that openssl reads", func() {
		content := []byte("\x00binary\nand\r\ntext")
		der := devca.Must(keyOf(pair).SignMessage(content, false))
		Expect(openssl(pair, nil, der, verify+"-inform DER")).To(Equal(content))
		Expect(openssl(pair, nil, cms.PEM(der), verify+"-inform PEM")).To(Equal(content))
		Expect(openssl(pair, nil, cms.SMIME(der), verify)).To(Equal(content))
		detached := devca.Must(keyOf(pair).SignMessage(content, true))
		Expect(openssl(pair, content, detached, verify+"-inform DER -content content")).To(Equal(content))
	})

	It("refuses altered content, and another's certificate", func() {
		der := devca.Must(keyOf(pair).SignMessage([]byte("pay 100"), false))
		Expect(devca.Must(cms.Parse(der)).Verify(ca.Cert)).Error().To(HaveOccurred())
		altered := devca.Must(cms.Parse(bytes.Replace(der, []byte("pay 100"), []byte("pay 900"), 1)))
		Expect(altered.Verify(pair.Cert)).Error().To(MatchError("the content is not what was signed"))
	})

	It("writes tokens that it and openssl read", func() {
		der := devca.Must(keyOf(pair).SignBare(body))
		Expect(openssl(pair, nil, der, verify+"-inform DER -certfile signer.pem")).To(Equal(body))
		for _, token := range []string{cms.PKI(der), cms.PKIZ(der), compressed(der)} {
			Expect(devca.Must(cms.ParseToken(token)).Verify(pair.Cert)).To(Equal(body))
		}
	})

	DescribeTable("rebuilds a token of openssl byte for byte",
		func(digest string, weak bool) {
			der := openssl(pair, body, nil, signBare+"-md "+digest)
			token := devca.Must(cms.ParseToken(cms.PKI(der)))
			Expect(token.Verify(pair.Cert)).To(Equal(body))
			Expect(token.UsesSHA1()).To(Equal(weak))
			Expect(token.Originals(pair.Cert)).To(ContainElement(der))
		},
		Entry(nil, "sha1", true), Entry(nil, "sha256", false), Entry(nil, "sha384", false),
	)
}, Entry("of ECDSA", ecdsaPair), Entry("of RSA", rsaPair))

var _ = Describe("a respelt token", func() {
	It("leads back to the original when its ECDSA signature was mirrored", func() {
		der := devca.Must(keyOf(ecdsaPair).SignBare(body))
		twin := devca.Must(cms.ParseToken(cms.PKI(der))).Originals(ecdsaPair.Cert)[1]
		Expect(twin).NotTo(Equal(der))
		respelt := devca.Must(cms.ParseToken(cms.PKI(twin)))
		Expect(respelt.Verify(ecdsaPair.Cert)).To(Equal(body))
		Expect(respelt.Originals(ecdsaPair.Cert)).To(ContainElement(der))
	})

	It("leads back to the original when a certificate was added", func() {
		// RSA signs the same content alike each time.
		padded := openssl(rsaPair, body, nil, strings.Replace(signBare, "-nocerts", "", 1))
		Expect(devca.Must(cms.ParseToken(cms.PKI(padded))).Originals(rsaPair.Cert)).To(Equal([][]byte{devca.Must(keyOf(rsaPair).SignBare(body))}))
	})
})

var _ = Describe("what is refused", func() {
	der := devca.Must(keyOf(ecdsaPair).SignBare(body))

	DescribeTable("as a token",
		func(token func() string, want string) {
			Expect(cms.ParseToken(token())).Error().To(MatchError(ContainSubstring(want)))
		},
		Entry("another kind", func() string { return "gAAAAA" }, "starts with neither"),
		Entry("bad base64", func() string { return "MII*" }, "not base64"),
		Entry("a cut one", func() string { return cms.PKI(der[:len(der)-3]) }, "cut short"),
		Entry("a cut PKIZ one", func() string { return cms.PKIZ(der)[:205] }, "cut short"),
		Entry("one with bytes after it", func() string { return cms.PKI(append(bytes.Clone(der), 0)) }, "other bytes follow"),
		Entry("one that inflates too far", func() string { return compressed(make([]byte, 8<<20)) }, "inflates to more than 256 kB"),
		Entry("deep nesting", func() string { return compressed(bytes.Repeat([]byte{0x30, 0x80}, 100000)) }, "nest too deeply"),
		Entry("a part that runs out of its parent", func() string { return compressed([]byte{0x30, 6, 0x30, 2, 0x30, 2, 5, 0}) }, "cut short"),
		Entry("a signed message", func() string { return cms.PKI(devca.Must(keyOf(ecdsaPair).SignMessage(body, false))) }, "a message and not a token"),
		Entry("MD5", func() string { return cms.PKI(openssl(rsaPair, body, nil, signBare+"-md md5")) }, "is not supported"),
	)

	DescribeTable("as a message",
		func(message func() []byte, want string) {
			Expect(cms.Parse(message())).Error().To(MatchError(ContainSubstring(want)))
		},
		Entry("nothing", func() []byte { return nil }, "not CMS"),
		Entry("a certificate", ca.CertPEM, "not CMS"),
		Entry("two messages", func() []byte { return bytes.Repeat(cms.PEM(der), 2) }, "one at a time"),
		Entry("two signers", func() []byte {
			return openssl(rsaPair, body, nil, sign+"-nocerts -signer signer.pem -inkey signer.key")
		}, "2 signers"),
		Entry("an encrypted one", func() []byte { return openssl(rsaPair, body, nil, "-encrypt -in content signer.pem") }, "do not encrypt"),
	)

	It("is a key that CMS signing does not support", func() {
		key := cms.Key{Chain: []*x509.Certificate{ca.Cert}, Private: ed25519.NewKeyFromSeed(make([]byte, 32))}
		Expect(key.SignBare(body)).Error().To(MatchError(ContainSubstring("RSA or ECDSA")))
		Expect(key.SignMessage(body, false)).Error().To(MatchError(ContainSubstring("RSA or ECDSA")))
	})
})

// FuzzToken checks that no change to a token makes its signature cover other
// content, or hides which token it was.
func FuzzToken(f *testing.F) {
	// Fuzzing runs in several processes, which must all come to the same key and signature.
	key := devca.Must(ecdsa.ParseRawPrivateKey(elliptic.P256(), bytes.Repeat([]byte{7}, 32)))
	signer := &x509.Certificate{RawIssuer: ca.Cert.RawSubject, SerialNumber: big.NewInt(7), PublicKeyAlgorithm: x509.ECDSA, PublicKey: key.Public()}
	der := devca.Must(cms.Key{Chain: []*x509.Certificate{signer}, Private: deterministic{key}}.SignBare(body))
	f.Add(der)
	f.Add(cms.SMIME(der))
	f.Add([]byte(cms.PKIZ(der)))
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, _ = cms.Parse(raw)
		for _, text := range []string{string(raw), cms.PKI(raw)} {
			token, err := cms.ParseToken(text)
			if err != nil {
				continue
			}
			content, err := token.Verify(signer)
			if err != nil {
				continue
			}
			originals := token.Originals(signer)
			if !bytes.Equal(content, body) || !bytes.Equal(originals[0], der) && !bytes.Equal(originals[1], der) {
				t.Fatalf("%q verifies, with the content %q", text, content)
			}
		}
	})
}

// deterministic signs as RFC 6979 does.
type deterministic struct{ *ecdsa.PrivateKey }

func (d deterministic) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return d.PrivateKey.Sign(nil, digest, opts)
}
