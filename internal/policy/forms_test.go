package policy_test

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

var _ = Describe("a form in which a service may find a field that Rego does not", func() {
	const form, multipart = "application/x-www-form-urlencoded", "multipart/form-data; boundary=b"
	var checks []*policy.Check
	BeforeEach(func() {
		inDialect := settings("", `allow if input.parsed_body.id[0] == "a"`)
		inDialect.Dialect = config.PluginDialect
		checks = []*policy.Check{
			decision(settings("", `allow if input.request.body.id[0] == "a"`)), decision(settings("", `allow if input.parsed_body.id[0] == "a"`)), decision(inDialect),
		}
	})
	part := func(headers, content string) string { return "--b\r\n" + headers + "\r\n\r\n" + content + "\r\n" }
	const named, end = "Content-Disposition: form-data; name=", "--b--\r\n"
	first := part(named+`"id"`, "a")

	DescribeTable("is refused", func(contentType, body string) {
		for _, check := range checks {
			expectRefusal(check, posting(contentType, body), reason.PolicyInput, "the policy reads the")
		}
	},
		Entry("with JSON's type as a parameter", form+`; x="application/json"`, "id=a&id=b"),
		Entry("that is JSON too", form+`; x="application/json"`, `{"id": ["a"], "x": "&id=b&"}`),
		Entry("with a form's type as a parameter", multipart+`; x="`+form+`"`, "id=a&x=\r\n"+part(named+"id", "b")+end),
		Entry("with two boundaries", `multipart/form-data; boundary=c; boundary*=utf-8''b`, first+end),
		Entry("with a parameter that ends like the boundary's", `multipart/form-data; xboundary=c; boundary=b`, first+end),
		Entry("with a part of two names", multipart, first+part(named+`"id"; name*=utf-8''x`, "b")+end),
		Entry("with a name given twice", multipart, first+part(named+`"x"; name="id"`, "b")+end),
		Entry("with two dispositions", multipart, first+part(named+"x\r\n"+named+"id", "b")+end),
		Entry("with a name that has an escape", multipart, first+part(named+`"i\d"`, "b")+end),
		Entry("with a part that is not form-data", multipart, first+part(`Content-Disposition: attachment; name="id"`, "b")+end),
		Entry("with a part that is encoded", multipart, part(named+"id\r\nContent-Transfer-Encoding: quoted-printable", "=61")+end),
		Entry("with a part in another charset", multipart, part(named+"id\r\nContent-Type: text/plain; charset=ibm037", "a")+end),
		Entry("with a part after a bare line feed", multipart, first+part(named+"x", "1\n--b\n"+named+"id\n\nb")+end),
		Entry("with a part after its end", multipart, first+end+part(named+"id", "b")+end),
	)

	DescribeTable("is not one", func(contentType, body string) {
		for _, check := range checks {
			Expect(verdict(check, posting(contentType, body))).To(Equal(rego.Allow))
		}
	},
		Entry("with a charset", form+"; charset=UTF-8", "id=a"),
		Entry("as browsers and libraries send files", `multipart/form-data; charset=utf-8; boundary="b"`, first+
			part(named+`"f"; filename="C:\a b.txt"`+"\r\nContent-Type: text/plain; charset=windows-1252\r\nContent-Transfer-Encoding: binary", "--\r\n")+
			part(named+`g; filename=a; filename*=utf-8''%C3%A4`, "")+
			part(named+"h\r\nContent-Type: text/plain; charset=ISO-8859-1\r\nContent-Transfer-Encoding: 8bit", "text")+end),
	)
})
