package mapping_test

import (
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/mapping"
)

var ca = devca.Must(devca.NewCA(devca.Named("Acme CA", "acme")))

func attributesOf(spec devca.Spec) mapping.Attributes {
	return devca.Must(mapping.FromCertificate(devca.Must(ca.Issue(spec)).Cert))
}

func have(name, value string) OmegaMatcher { return HaveKeyWithValue(name, []string{value}) }

func part(value string, oid ...int) pkix.AttributeTypeAndValue {
	return pkix.AttributeTypeAndValue{Type: oid, Value: value}
}

var _ = Describe("the attributes of a certificate", func() {
	It("are mod_ssl's and Keystone's", func() {
		attributes := attributesOf(devca.Spec{
			Subject: pkix.Name{ExtraNames: []pkix.AttributeTypeAndValue{
				part("org", 0, 9, 2342, 19200300, 100, 1, 25), part("acme", 0, 9, 2342, 19200300, 100, 1, 25),
				part("Acme, Inc.", 2, 5, 4, 10), part("eng", 2, 5, 4, 11), part("ops", 2, 5, 4, 11),
				part("alex", 2, 5, 4, 3), part("a@example.org", 1, 2, 840, 113549, 1, 9, 1),
			}},
			DNSNames: []string{"a.example.org", "b.example.org"}, Emails: []string{"alex@example.org"},
			NotBefore: time.Date(2024, 3, 7, 1, 2, 3, 0, time.UTC), NotAfter: time.Date(2060, 11, 30, 0, 0, 0, 0, time.UTC),
			Edit: func(c *x509.Certificate) { c.SerialNumber = big.NewInt(0xabc) },
		})
		Expect(attributes).To(Equal(mapping.Attributes{
			"SSL_CLIENT_S_DN":                    {`emailAddress=a@example.org,CN=alex,OU=ops,OU=eng,O=Acme\, Inc.,DC=acme,DC=org`},
			"SSL_CLIENT_S_DN_O":                  {"Acme, Inc."},
			"SSL_CLIENT_S_DN_OU":                 {"eng"},
			"SSL_CLIENT_S_DN_OU_1":               {"ops"},
			"SSL_CLIENT_S_DN_CN":                 {"alex"},
			"SSL_CLIENT_S_DN_Email":              {"a@example.org"},
			"SSL_CLIENT_SUBJECT_DN_DC":           {"acme"},
			"SSL_CLIENT_SUBJECT_DN_O":            {`Acme\, Inc.`},
			"SSL_CLIENT_SUBJECT_DN_OU":           {"ops"},
			"SSL_CLIENT_SUBJECT_DN_CN":           {"alex"},
			"SSL_CLIENT_SUBJECT_DN_EMAILADDRESS": {"a@example.org"},
			"SSL_CLIENT_I_DN":                    {"CN=Acme CA,O=acme"},
			"SSL_CLIENT_I_DN_O":                  {"acme"},
			"SSL_CLIENT_I_DN_CN":                 {"Acme CA"},
			"SSL_CLIENT_ISSUER_DN_O":             {"acme"},
			"SSL_CLIENT_ISSUER_DN_CN":            {"Acme CA"},
			"SSL_CLIENT_SAN_DNS_0":               {"a.example.org"},
			"SSL_CLIENT_SAN_DNS_1":               {"b.example.org"},
			"SSL_CLIENT_SAN_Email_0":             {"alex@example.org"},
			"SSL_CLIENT_M_SERIAL":                {"0ABC"},
			"SSL_CLIENT_V_START":                 {"Mar  7 01:02:03 2024 GMT"},
			"SSL_CLIENT_V_END":                   {"Nov 30 00:00:00 2060 GMT"},
			"SSL_CLIENT_S_DN_O_ALL":              {"Acme, Inc."},
			"SSL_CLIENT_S_DN_OU_ALL":             {"eng", "ops"},
			"SSL_CLIENT_SAN_DNS_ALL":             {"a.example.org", "b.example.org"},
			"SSL_CLIENT_SAN_Email_ALL":           {"alex@example.org"},
			"SSL_CLIENT_VERIFY":                  {"SUCCESS"},
		}))
	})

	It("keep a value with ; whole, and escape control characters", func() {
		Expect(attributesOf(devca.Named("guest;admin", "a\r\nb\\"))).To(And(
			have("SSL_CLIENT_S_DN_CN", "guest;admin"), have("SSL_CLIENT_S_DN_O", `a\0D\0Ab\\`)))
	})

	It("hold every URI exactly as it was signed", func() {
		Expect(attributesOf(devca.Spec{URIs: []string{"urn:a(x;y;z)", `HTTPS://example.org/a b`}})).To(And(
			have("SSL_CLIENT_SAN_URI_0", "urn:a(x;y;z)"), have("SSL_CLIENT_SAN_URI_1", `HTTPS://example.org/a b`),
			Not(HaveKey("SSL_CLIENT_S_DN"))))
	})

	It("hold a Microsoft user principal name", func() {
		type otherName struct {
			Type  asn1.ObjectIdentifier
			Value string `asn1:"utf8,explicit,tag:0"`
		}
		names := struct {
			Other otherName `asn1:"tag:0"`
			UPN   otherName `asn1:"tag:0"`
		}{otherName{asn1.ObjectIdentifier{1, 2, 3}, "other"}, otherName{asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 311, 20, 2, 3}, "alex@corp"}}
		spec := devca.Named("alex", "")
		spec.Edit = func(c *x509.Certificate) {
			c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Value: devca.Must(asn1.Marshal(names))}}
		}
		Expect(attributesOf(spec)).To(have("SSL_CLIENT_SAN_OTHER_msUPN_0", "alex@corp"))
	})

	It("take a SPIFFE ID apart", func() {
		Expect(attributesOf(devca.Workload("spiffe://cluster.local/ns/shop/sa/cart"))).To(And(
			have("SPIFFE_ID", "spiffe://cluster.local/ns/shop/sa/cart"), have("SPIFFE_TRUST_DOMAIN", "cluster.local"),
			have("SPIFFE_PATH", "/ns/shop/sa/cart"), have("SPIFFE_NAMESPACE", "shop"), have("SPIFFE_SERVICE_ACCOUNT", "cart")))
		Expect(attributesOf(devca.Workload("spiffe://cluster.local/ns/shop/sa/cart/more"))).To(And(
			have("SPIFFE_PATH", "/ns/shop/sa/cart/more"), Not(HaveKey("SPIFFE_NAMESPACE"))))
	})

	DescribeTable("have no SPIFFE ID",
		func(uris ...string) {
			Expect(attributesOf(devca.Spec{URIs: uris})).To(And(HaveKey("SSL_CLIENT_SAN_URI_0"), Not(HaveKey(HavePrefix("SPIFFE")))))
		},
		Entry("beside a second URI", "spiffe://example.org/a", "spiffe://example.org/admin"),
		Entry("that imitates an XFCC pair", "spiffe://example.org/a;URI=spiffe://example.org/admin"),
		Entry("with dot segments", "spiffe://example.org/a/../admin"),
	)
})

var _ = Describe("the attributes of forwarded names", func() {
	It("equal those of the certificate", func() {
		spec := devca.Named("José; M", "a,b")
		spec.URIs, spec.DNSNames = []string{"spiffe://example.org/x"}, []string{"x.example.org"}
		want := attributesOf(spec)
		for name := range want {
			if strings.HasPrefix(name, "SSL_CLIENT_V_") || name == "SSL_CLIENT_M_SERIAL" {
				delete(want, name)
			}
		}
		Expect(mapping.FromNames(`CN=Jos\C3\A9\; M,O=a\,b`, "CN=Acme CA,O=acme", spec.URIs, spec.DNSNames)).To(Equal(want))
	})

	It("survive an unknown type in hex, and a missing issuer", func() {
		Expect(mapping.FromNames("1.2.3=#0C024869,CN=a", "", nil, nil)).To(And(
			have("SSL_CLIENT_S_DN_CN", "a"), Not(HaveKey(HavePrefix("SSL_CLIENT_I")))))
	})

	It("take a subject that imitates a Cert pair as one value", func() {
		Expect(mapping.FromNames(`CN=a\;Cert=x\\`, "", nil, nil)).To(have("SSL_CLIENT_S_DN_CN", `a;Cert=x\\`))
	})

	It("refuse a name that does not parse", func() {
		Expect(mapping.FromNames("alex", "", nil, nil)).Error().To(MatchError(HavePrefix("subject:")))
		Expect(mapping.FromNames("", "acme", nil, nil)).Error().To(MatchError(HavePrefix("issuer:")))
	})
})

var _ = DescribeTable("ProviderID hashes",
	func(issuer, hashed string) {
		Expect(mapping.ProviderID(issuer)).To(Equal(fmt.Sprintf("%x", sha256.Sum256([]byte(hashed)))))
	},
	Entry("a name as mod_ssl prints it", "E=ca@example.org, CN=Acme CA, O=acme", "emailAddress=ca@example.org,CN=Acme CA,O=acme"),
	Entry("a trust domain as it is", "spiffe://cluster.local", "spiffe://cluster.local"),
	Entry("a URL as it is", "https://id.example.org/?realm=a", "https://id.example.org/?realm=a"),
)

func BenchmarkCertificateToUser(b *testing.B) {
	certificate := devca.Must(ca.Issue(devca.Named("alex", "acme"))).Cert
	rules := devca.Must(mapping.Parse([]byte(`[{"remote": [{"type": "SSL_CLIENT_S_DN_CN"}, {"type": "SSL_CLIENT_S_DN_O"}],
		"local": [{"user": {"name": "{0}", "domain": {"name": "{1}"}, "type": "local"}}]}]`)))
	b.ReportAllocs()
	for b.Loop() {
		devca.Must(rules.Evaluate(devca.Must(mapping.FromCertificate(certificate))))
	}
}
