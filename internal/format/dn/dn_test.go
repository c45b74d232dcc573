package dn_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"os/exec"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/dn"
)

func TestDN(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "dn")
}

var (
	country      = asn1.ObjectIdentifier{2, 5, 4, 6}
	state        = asn1.ObjectIdentifier{2, 5, 4, 8}
	organization = asn1.ObjectIdentifier{2, 5, 4, 10}
	unit         = asn1.ObjectIdentifier{2, 5, 4, 11}
	commonName   = asn1.ObjectIdentifier{2, 5, 4, 3}
	email        = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 1}
	private      = asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 32473, 7}
)

type rdn = pkix.RelativeDistinguishedNameSET

func encoded(oid asn1.ObjectIdentifier, tag int, content string) rdn {
	return rdn{{Type: oid, Value: asn1.RawValue{Tag: tag, Bytes: []byte(content)}}}
}

func text(oid asn1.ObjectIdentifier, value string) rdn {
	return encoded(oid, asn1.TagUTF8String, value)
}

func der(rdns ...rdn) []byte { return devca.Must(asn1.Marshal(pkix.RDNSequence(rdns))) }

func fromDER(rdns ...rdn) dn.Name { return devca.Must(dn.FromDER(der(rdns...))) }

func parsed(printed string) dn.Name {
	GinkgoHelper()
	name, err := dn.Parse(printed)
	Expect(err).NotTo(HaveOccurred())
	return name
}

var _ = Describe("printing", func() {
	DescribeTable("follows mod_ssl, and reads back as the same name",
		func(name dn.Name, want string) {
			Expect(name.String()).To(Equal(want))
			Expect(parsed(want).Key()).To(Equal(name.Key()))
		},
		Entry("last attribute first", fromDER(text(country, "NZ"), text(commonName, "kea"), text(email, "k@example.org")), "emailAddress=k@example.org,CN=kea,C=NZ"),
		Entry("separators", fromDER(text(commonName, `a,b+c;d"e\f<g>=h`)), `CN=a\,b\+c\;d\"e\\f\<g\>=h`),
		Entry("outer spaces", fromDER(text(commonName, "  a  ")), `CN=\  a \ `),
		Entry("a leading #", fromDER(text(unit, "#"), text(commonName, "#0C0161")), `CN=\#0C0161,OU=#`),
		Entry("control characters", fromDER(text(commonName, "a\r\n\x00b")), `CN=a\0D\0A\00b`),
		Entry("UTF-8", fromDER(text(commonName, "España 山")), "CN=España 山"),
		Entry("BMPString", fromDER(encoded(commonName, asn1.TagBMPString, "\x01\x7b\x00a")), "CN=Ża"),
		Entry("T61String", fromDER(encoded(commonName, asn1.TagT61String, "J\xfcrgen")), "CN=Jürgen"),
		Entry("a shared RDN", fromDER(append(text(unit, "a"), text(commonName, "long")...)), "CN=long+OU=a"),
		Entry("an unknown type", fromDER(encoded(private, asn1.TagPrintableString, "Hi")), "1.3.6.1.4.1.32473.7=#13024869"),
		Entry("a value that is not text", fromDER(encoded(commonName, asn1.TagOctetString, "\xff")), "CN=#0401FF"),
		Entry("a UTF8String that is not UTF-8", fromDER(text(commonName, "\xff")), "CN=#0C01FF"),
		Entry("no attributes", fromDER(), ""),
	)

	It("refuses DER that is cut short or runs on", func() {
		whole := der(text(commonName, "kea"))
		for size := range whole {
			Expect(dn.FromDER(whole[:size])).Error().To(HaveOccurred())
		}
		Expect(dn.FromDER(append(whole, 0))).Error().To(HaveOccurred())
	})
})

var _ = Describe("parsing", func() {
	const clean = `emailAddress=pki@example.org,CN=Größe \"A\" CA,O=Acme\, Inc.,ST=Otago,C=NZ`

	DescribeTable("gives one name for every tool's way of printing it",
		func(printed string) {
			Expect(parsed(printed).String()).To(Equal(clean))
			Expect(parsed(printed).Key()).To(Equal(parsed(clean).Key()))
		},
		Entry("Envoy", `emailAddress=pki@example.org,CN=Gr\C3\B6\C3\9Fe \"A\" CA,O=Acme\, Inc.,ST=Otago,C=NZ`),
		Entry("Windows", `E=pki@example.org, CN="Größe ""A"" CA", O="Acme, Inc.", S=Otago, C=NZ`),
		Entry("Java's keytool", `Owner: EMAILADDRESS=pki@example.org, CN="Größe \"A\" CA", O="Acme, Inc.", ST=Otago, C=NZ`),
		Entry("Java's RFC 2253", `1.2.840.113549.1.9.1=#160f706b69406578616d706c652e6f7267,CN=Größe \"A\" CA,O=Acme\, Inc.,ST=Otago,C=NZ`),
		Entry("Java's RFC 1779", `OID.1.2.840.113549.1.9.1=pki@example.org, CN="Größe \"A\" CA", O="Acme, Inc.", ST=Otago, C=NZ`),
		Entry("OpenSSL 3.0", `C = NZ, ST = Otago, O = "Acme, Inc.", CN = Gr\C3\B6\C3\9Fe \"A\" CA, emailAddress = pki@example.org`),
		Entry("OpenSSL 3.2", `issuer=C=NZ, ST=Otago, O="Acme, Inc.", CN=Größe \"A\" CA, emailAddress=pki@example.org`),
		Entry("OpenSSL 1.0", `subject= /C=NZ/ST=Otago/O=Acme, Inc./CN=Gr\xC3\xB6\xC3\x9Fe "A" CA/emailAddress=pki@example.org`),
		Entry("typed by hand", "  email=pki@example.org ; cn=Größe \"A\" CA , o=Acme\\2C Inc.,st= Otago,c=NZ \n"),
	)

	DescribeTable("reads what the installed OpenSSL prints",
		func(options ...string) {
			subject := der(text(country, "NZ"), text(state, "a/b"), text(organization, `Müller, "Söhne"; C++`),
				append(text(unit, "x"), text(commonName, "shared")...), text(private, "Hi"), text(email, "k@example.org"))
			ca := devca.Must(devca.NewCA(devca.Spec{Edit: func(c *x509.Certificate) { c.RawSubject = subject }}))
			openssl := exec.Command("openssl", append([]string{"x509", "-noout", "-subject"}, options...)...)
			openssl.Stdin = strings.NewReader(string(ca.CertPEM()))
			printed, err := openssl.Output()
			Expect(err).NotTo(HaveOccurred())
			Expect(parsed(string(printed)).String()).To(Equal(devca.Must(dn.FromDER(subject)).String()))
		},
		Entry("by default"),
		Entry("as oneline", "-nameopt", "oneline"),
		Entry("as RFC 2253", "-nameopt", "RFC2253"),
		Entry("with slashes", "-nameopt", "compat"),
	)

	It("knows that Java prints the attributes of one RDN in certificate order", func() {
		Expect(parsed("OU=a + CN=long, C=NZ").String()).To(Equal(fromDER(text(country, "NZ"), append(text(unit, "a"), text(commonName, "long")...)).String()))
	})

	It("splits the slash form only where a type follows", func() {
		Expect(parsed("/O=R+D/OU=a/b c=d/CN=host/www").String()).To(Equal(`CN=host/www,OU=a/b c=d,O=R\+D`))
	})

	It("reads an unknown type in hex beside a known one", func() {
		var values []string
		for attribute := range parsed("1.2.3=#0C024869,CN=a").Attributes() {
			values = append(values, attribute.OID, attribute.Value)
		}
		Expect(values).To(Equal([]string{"2.5.4.3", "a", "1.2.3", "Hi"}))
	})

	DescribeTable("says what is wrong",
		func(printed, want string) {
			Expect(dn.Parse(printed)).Error().To(MatchError(ContainSubstring(want)))
		},
		Entry(nil, "Acme CA", "expected TYPE=value"),
		Entry(nil, "CN=a,O=Acme, Inc.", `write \,`),
		Entry(nil, "CN=a,", "expected TYPE=value"),
		Entry(nil, "emailAdress=a@b", `did you mean "emailAddress"`),
		Entry(nil, `CN="a`, "not closed"),
		Entry(nil, `CN="a"b`, "expected a comma"),
		Entry(nil, `CN=CORP\user`, "escapes nothing"),
		Entry(nil, `CN=CORP\dave`, "not UTF-8"),
		Entry(nil, "CN = a\nO = b", "one line"),
		Entry(nil, "/Acme", "expected /TYPE=value"),
		Entry(nil, "spiffe://cluster.local", "is not a distinguished name"),
		Entry("too long", "CN="+strings.Repeat("a", 1<<17), "too long"),
	)
})

var _ = Describe("comparing", func() {
	DescribeTable("tells apart",
		func(a, b string) { Expect(parsed(a).Key()).NotTo(Equal(parsed(b).Key())) },
		Entry("the reversed order", "CN=a,O=b", "O=b,CN=a"),
		Entry("a value that imitates two attributes", `CN=a\,O=b`, "CN=a,O=b"),
		Entry("one RDN and two", "CN=a+O=b", "CN=a,O=b"),
		Entry("the case of a value", "CN=a", "CN=A"),
		Entry("an escaped space", `CN=a\ `, "CN=a"),
		Entry("bytes and text", "CN=#040161", `CN=\04\01a`),
	)

	It("ignores the order within an RDN, and the string type", func() {
		Expect(parsed("CN=a+UID=b,O=c").Key()).To(Equal(parsed("UID=b + CN=#130161, O=c").Key()))
	})

	It("reverses whole RDNs", func() {
		Expect(parsed("CN=a+UID=b,OU=c,O=d").Reversed().Key()).To(Equal(parsed("O=d,OU=c,CN=a+UID=b").Key()))
	})
})

// FuzzParse checks that whatever parses is printed as text that means the same name.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{`CN=a\,b+UID=\ c\ ,O=#`, `/O=a\/b/CN=\xE9`, `issuer=O = "a""b", 1.2.3 = #0C0161`, "CN=#1E02017B"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, printed string) {
		if name, err := dn.Parse(printed); err == nil && len(printed) < 4096 {
			checkRoundTrip(t, name)
		}
	})
}

// FuzzFromDER checks the same for names in certificates: no value can pass for other attributes.
func FuzzFromDER(f *testing.F) {
	f.Add(der(text(organization, "a, CN=b"), append(text(unit, " #"), encoded(private, asn1.TagBMPString, "\x00a")...)))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if name, err := dn.FromDER(raw); err == nil && len(raw) < 4096 {
			checkRoundTrip(t, name)
		}
	})
}

func checkRoundTrip(t *testing.T, name dn.Name) {
	t.Helper()
	again, err := dn.Parse(name.String())
	if err != nil || again.Key() != name.Key() || again.String() != name.String() {
		t.Fatalf("%q read back as %q, %v", name, again, err)
	}
	if name.Reversed().Reversed().String() != name.String() {
		t.Fatalf("reversing %q twice changed it", name)
	}
}
