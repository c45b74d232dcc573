package mapping_test

import (
	"net"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/mapping"
)

var _ = Describe("a rule that no certificate can meet", func() {
	warningsOf := func(remote string) []string {
		return devca.Must(mapping.Parse([]byte(`[{"local": [{"user": {"name": "a"}}], "remote": [` + remote + `]}]`))).CertificateWarnings()
	}

	DescribeTable("is warned of", func(remote, advice string) { Expect(warningsOf(remote)).To(ConsistOf(ContainSubstring(advice))) },
		Entry(nil, `{"type": "SSL_CLIENT_S_DN_EMAIL"}`, "write SSL_CLIENT_S_DN_Email"),
		Entry(nil, `{"type": "REMOTE_USER"}`, "cert show"),
		Entry(nil, `{"type": "SSL_CLIENT_S_DN_OU_0"}`, "no certificate has"),
		Entry(nil, `{"type": "SSL_CLIENT_SAN_DNS"}`, "no certificate has"),
		Entry(nil, `{"type": "SSL_CLIENT_SUBJECT_DN_2.5.4.3"}`, "no certificate has"),
		Entry(nil, `{"type": "SSL_CLIENT_M_SERIAL", "not_any_of": ["0a:bc", "0ABC", "-05"]}`, `write "0ABC"`),
		Entry(nil, `{"type": "SSL_CLIENT_M_SERIAL", "any_one_of": ["0xABC"]}`, `write "0ABC"`),
		Entry(nil, `{"type": "SSL_CLIENT_M_SERIAL", "any_one_of": ["0080"]}`, `write "80"`),
	)

	It("is none that names a certificate's attribute", func() {
		spec := devca.Spec{URIs: []string{"spiffe://a/ns/b/sa/c"}, DNSNames: []string{"a", "b", "c"}, Emails: []string{"a@b"}, IPs: []net.IP{net.IPv6loopback}}
		spec.Subject.Organization, spec.Subject.PostalCode, spec.Subject.SerialNumber = []string{"a", "b", "c"}, []string{"1"}, "1"
		for name := range attributesOf(spec) {
			Expect(warningsOf(`{"type": "` + name + `"}`)).To(BeEmpty())
		}
		Expect(warningsOf(`{"type": "SSL_CLIENT_M_SERIAL", "any_one_of": ["^0A"], "regex": true}`)).To(BeEmpty())
	})
})

var _ = It("SANs that differ in bytes that are not UTF-8 stay different text", func() {
	Expect(mapping.FromNames("", "", []string{"a:\xfe", "a:\xff", "a:\uFFFDFF;"}, nil)).
		To(HaveKeyWithValue("SSL_CLIENT_SAN_URI_ALL", []string{"a:\uFFFDFE;", "a:\uFFFDFF;", "a:\uFFFDEFBFBD;FF;"}))
})
