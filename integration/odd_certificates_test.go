package integration_test

import (
	"cmp"
	"crypto/rand"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os/exec"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// oddShape is a certificate for CN=alex,O=acme with one thing about it that is unusual.
type oddShape struct {
	// part is a further part of the subject, from namePart.
	part []byte
	// serial and extensions are in OpenSSL's terms.
	serial, extensions string
	// attributes are names and values in turn.
	attributes []string
}

func tagged(tag int, contents ...[]byte) []byte {
	compound := tag == asn1.TagSequence || tag == asn1.TagSet
	return devca.Must(asn1.Marshal(asn1.RawValue{Tag: tag, IsCompound: compound, Bytes: slices.Concat(contents...)}))
}

func namePart(oid string, tag int, value string) []byte {
	id := devca.Must(devca.Must(x509.ParseOID(oid)).MarshalBinary())
	return tagged(asn1.TagSet, tagged(asn1.TagSequence, tagged(asn1.TagOID, id), tagged(tag, []byte(value))))
}

var _ = Describe("odd certificates, made by OpenSSL", Ordered, ContinueOnFailure, func() {
	const commonName, organization, unit, universalString = "2.5.4.3", "2.5.4.10", "2.5.4.11", 28
	var (
		lab    *harness.Lab
		keyway *harness.Keyway
		envoy  *harness.Envoy
		key    *devca.KeyPair
	)
	openssl := func(line string) string {
		GinkgoHelper()
		return lab.Output(exec.Command("openssl", strings.Fields(line)...))
	}
	read := func(file string) *devca.KeyPair {
		block, _ := pem.Decode([]byte(lab.Read(file)))
		return &devca.KeyPair{Cert: &x509.Certificate{Raw: block.Bytes}, Key: key.Key}
	}
	sign := func(file string, name []byte, extensions, options string) *devca.KeyPair {
		GinkgoHelper()
		request := devca.Must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{RawSubject: tagged(asn1.TagSequence, name)}, key.Key))
		lab.Write("request.der", string(request))
		lab.Write("extensions.cnf", extensions+"\n")
		openssl("x509 -req -in request.der -inform DER -extfile extensions.cnf -out " + file + " " + options)
		return read(file)
	}
	issue := func(shape oddShape, options string) *devca.KeyPair {
		GinkgoHelper()
		name := slices.Concat(namePart(organization, asn1.TagUTF8String, "acme"), shape.part, namePart(commonName, asn1.TagUTF8String, "alex"))
		return sign("leaf.pem", name, cmp.Or(shape.extensions, "keyUsage=digitalSignature"), "-CAkey key.key -set_serial "+cmp.Or(shape.serial, "7")+" "+options)
	}
	const caExtensions, issuer = "basicConstraints=critical,CA:true", "CN=odd_ca"
	config := shopStore + `certificates: {trusted_issuers: ["CN=odd_ca", "CN=Acme CA,O=acme"], ca_files: [odd-ca.pem, ca.pem]}` + shopServices + apiSection

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		key = lab.User("key")
		lab.WritePair("key", key)
		ca := sign("odd-ca.pem", namePart(commonName, asn1.TagPrintableString, "odd_ca"), caExtensions, "-signkey key.key -set_serial -1")
		sign("respelled-ca.pem", namePart(commonName, asn1.TagUTF8String, "odd_ca"), caExtensions, "-signkey key.key -set_serial -1")
		key = lab.User("leaf")
		writeShop(lab)
		lab.Write("directory.yaml", shopDirectory+"  - {issuer: "+issuer+", protocols: {x509: by-name}}\n")
		keyway = lab.Keyway(config)
		envoy = lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, ClientCAs: []*devca.KeyPair{ca}})
	})

	DescribeTable("pass Envoy and ca_files, and have OpenSSL's names",
		func(shape oddShape) {
			client := issue(shape, "-CA odd-ca.pem")
			shown := decodeJSON[struct{ Attributes map[string]string }](lab.Run("cert", "show", "--json", "leaf.pem").Stdout).Attributes
			Expect(fmt.Sprintf("subject=%s\nissuer=%s\nserial=%s\n", shown["SSL_CLIENT_S_DN"], shown["SSL_CLIENT_I_DN"], shown["SSL_CLIENT_M_SERIAL"])).
				To(Equal(openssl("x509 -in leaf.pem -noout -subject -issuer -serial -nameopt RFC2253,-esc_msb")))
			for pair := range slices.Chunk(shape.attributes, 2) {
				Expect(shown).To(HaveKeyWithValue(pair[0], pair[1]))
			}
			Expect(envoy.Traced(getOrder(client))).To(beAllowedWith("X-User-Id", "alex"))
		},
		Entry("a negative serial", oddShape{serial: "-5"}),
		Entry("a serial of zero", oddShape{serial: "0"}),
		Entry("a long serial", oddShape{serial: "0x" + strings.Repeat("F1", 24)}),
		Entry("stray characters in a PrintableString", oddShape{part: namePart(unit, asn1.TagPrintableString, "a_b@c\xe9")}),
		Entry("Latin-1 in an IA5String", oddShape{part: namePart("1.2.840.113549.1.9.1", asn1.TagIA5String, "z\xf6e@acme.test")}),
		Entry("a T61String", oddShape{part: namePart(unit, asn1.TagT61String, "Z\xfcrich")}),
		Entry("a BMPString that ends in a zero", oddShape{part: namePart(unit, asn1.TagBMPString, "\x04\x16\x00\x00")}),
		Entry("a UniversalString", oddShape{part: namePart(unit, universalString, "\x00\x01\xf6\x00")}),
		Entry("letters in a NumericString", oddShape{part: namePart("1.2.643.3.131.1.1", asn1.TagNumericString, "12a")}),
		Entry("control characters", oddShape{part: namePart(unit, asn1.TagUTF8String, " a\x00b\n,CN=admin ")}),
		Entry("a BIT STRING", oddShape{part: namePart("2.5.4.45", asn1.TagBitString, "\x00\xab")}),
		Entry("a SEQUENCE", oddShape{part: namePart("2.5.4.16", asn1.TagSequence, "\x0c\x01a")}),
		Entry("a rare attribute", oddShape{part: namePart("1.3.6.1.5.5.7.9.2", asn1.TagUTF8String, "Oslo")}),
		Entry("an attribute named by a UUID", oddShape{part: namePart("2.25.329800735698586629295641978511506172918", asn1.TagUTF8String, "a")}),
		Entry("several groups", oddShape{part: namePart(organization, asn1.TagUTF8String, "system:masters"), attributes: []string{"SSL_CLIENT_S_DN_O_ALL", "acme;system:masters"}}),
		Entry("URIs that are no URLs", oddShape{
			extensions: "subjectAltName=URI:https://a b/%zz,URI:ldap://a..b:port", attributes: []string{"SSL_CLIENT_SAN_URI_0", "https://a b/%zz", "SSL_CLIENT_SAN_URI_1", "ldap://a..b:port"},
		}),
		Entry("SANs that are not ASCII", oddShape{extensions: "subjectAltName=DNS:zürich.test,email:zöe@acme.test,IP:10.0.0.1", attributes: []string{"SSL_CLIENT_SAN_DNS_0", "zürich.test", "SSL_CLIENT_SAN_IP_0", "10.0.0.1"}}),
		Entry("a URI that is not UTF-8", oddShape{extensions: "subjectAltName=DER:30058603613aff", attributes: []string{"SSL_CLIENT_SAN_URI_0", "a:\uFFFDFF;"}}),
		Entry("only a critical UPN", oddShape{extensions: "subjectAltName=critical,otherName:msUPN;UTF8:alex@acme", attributes: []string{"SSL_CLIENT_SAN_OTHER_msUPN_0", "alex@acme"}}),
		Entry("an extension and a usage named by a UUID", oddShape{extensions: "2.25.329800735698586629295641978511506172918=DER:0500\nextendedKeyUsage=clientAuth,2.25.99999999999999"}),
	)

	It("pass if the CA wrote its name in another string type", func() {
		Expect(envoy.Traced(getOrder(issue(oddShape{}, "-CA respelled-ca.pem")))).To(beAllowedWith("X-User-Id", "alex"))
	})

	It("are refused in plain words if signed with SHA-1", func() {
		issue(oddShape{}, "-CA odd-ca.pem -sha1")
		Expect(keyway.Run("explain", "--cert", "leaf.pem", "GET", "/v1/shop/orders/7").Stdout).To(ContainSubstring("is signed with SHA-1, which can be forged"))
	})

	It("are revoked by their CA's list", func() {
		lab.Write("index.txt", "")
		lab.Write("ca.cnf", "[ca]\ndefault_ca=odd\n[odd]\ndatabase=index.txt\ncertificate=odd-ca.pem\nprivate_key=key.key\ndefault_md=sha256\ndefault_crl_days=1\n")
		issue(oddShape{serial: "0x80"}, "-CA odd-ca.pem")
		openssl("ca -config ca.cnf -revoke leaf.pem")
		openssl("ca -config ca.cnf -gencrl -out odd.crl")
		revoking := lab.NewKeyway(strings.Replace(config, "ca_files:", "crl_files: [odd.crl], ca_files:", 1))
		explain := func() harness.Result {
			return revoking.Run("explain", "--cert", "leaf.pem", "-H", "X-Project-Id: shop", "GET", "/v1/shop/orders/7")
		}
		Expect(explain().Stdout).To(ContainSubstring("certificate_revoked"))
		issue(oddShape{serial: "-0x80"}, "-CA odd-ca.pem")
		Expect(explain().Code).To(BeZero())
	})

	It("get a token with a negative serial; and one that cannot be read spoils only a bound token", func() {
		client := issue(oddShape{serial: "-5"}, "-CA ca.pem -CAkey ca.key")
		bound := accessTokenIn(lab.Send(keyway.API, tokenRequest(client, "alex")))

		issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"active": true, "sub": "alex"}`) }))
		DeferCleanup(issuer.Close)
		lab.Write("oauth.yaml", `{mappings: [{id: sub, rules: [{remote: [{type: sub}], local: [{user: {id: "{0}", type: local}}]}]}], identity_providers: [{issuer: i, protocols: {oauth2: sub}}]}`)
		keyway.Configure(strings.Replace(config, "directory.yaml", "directory.yaml, oauth.yaml", 1) +
			fmt.Sprintf("tokens: {oauth: [{issuer: i, introspection_url: %q, client_id: k, client_secret: s, timeout: 1m}]}\n", issuer.URL))
		garbage := `X-Forwarded-Client-Cert: Cert="` + url.PathEscape(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: client.Cert.Raw[:100]}))) + `"`
		Eventually(keyway.Ask).WithArguments(getOrder(nil, garbage, "Authorization: Bearer unbound")).Should(beAllowedWith("X-User-Id", "alex"))
		Expect(keyway.Ask(getOrder(nil, garbage, "Authorization: Bearer "+bound))).To(beDenied(http.StatusUnauthorized))
		Expect(keyway.Ask(getOrder(nil, garbage))).To(beDeniedFor(http.StatusBadRequest, "malformed_certificate"))
	})
})

var _ = Describe("a mapping that no certificate can meet", func() {
	It("is warned of by validate, unless it maps tokens", func() {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		mistaken := strings.Replace(shopDirectory, "SSL_CLIENT_S_DN_O}", "SSL_CLIENT_S_DN_EMAIL}", 1)
		lab.Write("directory.yaml", mistaken)
		Expect(lab.NewKeyway(shopConfig).MustRun("validate")).To(ContainSubstring(`mapping "by-name": rules[0] needs SSL_CLIENT_S_DN_EMAIL, which no certificate has`))
		lab.Write("directory.yaml", strings.Replace(mistaken, "x509:", "oauth2:", 1))
		Expect(lab.NewKeyway(shopConfig).MustRun("validate")).NotTo(ContainSubstring("no certificate has"))
	})
})
