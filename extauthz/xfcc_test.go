package extauthz_test

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
)

var (
	hashA = strings.Repeat("a", 64)
	hashB = strings.Repeat("b", 64)
)

func ExampleParseXFCC() {
	elements, err := extauthz.ParseXFCC(`Subject="CN=alex,O=acme";URI=,By=spiffe://mesh/orders;Subject="";URI=spiffe://mesh/gateway`)
	if err != nil {
		panic(err)
	}
	fmt.Println(elements[0].Subject, "came through", elements[1].URIs[0])
	// Output: CN=alex,O=acme came through spiffe://mesh/gateway
}

var _ = Describe("ParseXFCC", func() {
	type element = extauthz.XFCCElement

	DescribeTable("reads",
		func(header string, want ...element) {
			Expect(extauthz.ParseXFCC(header)).To(HaveExactElements(want))
		},
		Entry("nothing", " "),
		Entry("every key", "By=spiffe://m/p;Hash="+hashA+`;Cert="a%0Ab";Chain="a-----END%20CERTIFICATE-----%0Ab";Subject="CN=a,O=b";URI=urn:x;DNS=a.test;Issuer="CN=ca"`,
			element{
				Text: true, By: []string{"spiffe://m/p"}, Hash: hashA, Cert: "a\nb", Chain: []string{"a-----END CERTIFICATE-----\n", "b"},
				Subject: "CN=a,O=b", URIs: []string{"urn:x"}, DNSNames: []string{"a.test"}, Issuer: "CN=ca",
			}),
		Entry("several By and URI values", "By=a:1;By=a:2;URI=b:1;URI=b:2", element{Text: true, By: []string{"a:1", "a:2"}, URIs: []string{"b:1", "b:2"}}),
		Entry("hops in order", "Hash="+hashA+";URI=, Hash="+hashB+`;Subject=""`, element{Text: true, Hash: hashA}, element{Text: true, Hash: hashB}),
		Entry("keys and hashes in any case", "hASH="+strings.ToUpper(hashA), element{Text: true, Hash: hashA}),
		Entry("a plus in Cert, escaped or not", `Cert="a+b%2Bc"`, element{Text: true, Cert: "a+b+c"}),
		Entry("a subject that imitates a pair", `Subject="CN=a\;Cert=x\\";URI=`, element{Text: true, Subject: `CN=a\;Cert=x\\`}),
		Entry("a subject with quotes", `Subject="CN=\"a\"\,b"`, element{Text: true, Subject: `CN=\"a\"\,b`}),
		Entry("a SAN with separators, whole", `URI=urn:a(x;y;z),"b;DNS=c`, element{Text: true, URIs: []string{`urn:a(x;y;z),"b`}, DNSNames: []string{"c"}}),
		Entry("JSON, with members it does not know",
			`[{"by":["a:1"],"hash":"`+hashA+`","cert":"a\nb","chain":["c"],"subject":"CN=a\\,b","uri":["x;URI=y"],"dns":["d"],"issuer":"CN=ca","new":1},{}]`,
			element{
				By: []string{"a:1"}, Hash: hashA, Cert: "a\nb", Chain: []string{"c"},
				Subject: `CN=a\,b`, URIs: []string{"x;URI=y"}, DNSNames: []string{"d"}, Issuer: "CN=ca",
			}, element{}),
	)

	DescribeTable("refuses",
		func(header, message string) {
			elements, err := extauthz.ParseXFCC(header)
			Expect(err).To(MatchError(ContainSubstring(message)))
			Expect(elements).To(BeNil())
		},
		Entry("a repeated Cert", `Cert="a";Cert="b"`, "Cert is repeated"),
		Entry("a repeated empty Subject", `Subject="";Subject="CN=admin"`, "Subject is repeated"),
		Entry("a Subject that a SAN imitates", `Hash=`+hashA+`;URI=urn:x;Subject="CN=admin"`, "Subject comes after URI"),
		Entry("a URI that a DNS SAN imitates", `URI=;DNS=a;URI=spiffe://m/admin`, "URI comes after DNS"),
		Entry("an Issuer imitated before the real one", `URI=urn:x;Issuer="CN=good";Issuer="CN=bad"`, "Issuer is repeated"),
		Entry("an unknown key", `Subject="";Colour=red`, "expected one of the keys"),
		Entry("an empty element", `Subject="",`, "element 2"),
		Entry("an open quote", `Subject="CN=a`, "not closed"),
		Entry("an open quote that runs into the next element", `Subject="x,Hash=`+hashA+`;Subject="";URI=a:b`, "follows the closing quote"),
		Entry("an open quote that a SAN closes", `Subject="CN=admin\,Hash=`+hashA+`;URI=a:b"`, "start of another element"),
		Entry("a short hash", "Hash=abc", "64 hex digits"),
		Entry("a bad escape", `Cert="%zz"`, "Cert"),
		Entry("a repeated JSON key", `[{"subject":"CN=a","Subject":"CN=admin"}]`, "repeated"),
		Entry("a JSON value of the wrong type", `[{"uri":"a:b"}]`, "not a list of elements"),
		Entry("a null element", `[{},null,{}]`, "element 2 is null"),
		Entry("what Envoy appends to an empty list", `[,{}]`, "not a list of elements"),
		Entry("a text element after JSON", `[{}],Hash=`+hashA, "not a list of elements"),
		Entry("a text element inside an open JSON SAN", `[{"subject":"CN=admin","dns":[",Hash=`+hashA+`;URI=a:b"]}]`, "start of another element"),
		Entry("a text element inside an unknown JSON member", `[{"subject":"CN=admin","x":",By=a:b;URI=a:b"}]`, "start of another element"),
		Entry("17 text elements", strings.Repeat("URI=a:b,", 16)+"URI=a:b", "more than 16 elements"),
		Entry("17 JSON elements", "["+strings.Repeat("{},", 16)+"{}]", "more than 16 elements"),
		Entry("257 SANs", strings.Repeat("DNS=a;", 256)+"DNS=a", "more than 256 values"),
		Entry("a header over 128 KiB", "URI="+strings.Repeat("a", 128<<10), "the limit is 131072"),
	)

	It("reads a header at its limits", func() {
		Expect(extauthz.ParseXFCC(strings.Repeat("URI=a:b,", 15) + strings.Repeat("DNS=a;", 255) + "DNS=a")).To(HaveLen(16))
	})
})

// FuzzXFCC plays a client that sends any header to a proxy which appends its own
// element, as Envoy does. The last element is then the proxy's, or there is none.
func FuzzXFCC(f *testing.F) {
	for _, seed := range []string{`Hash=` + hashA + `;Subject="CN=a\"";URI=`, `Subject="`, `Issuer="\`, `[{"uri":["a:b"]}]`, `[{"dns":["`, `[]`, `URI=x;`} {
		f.Add(seed)
	}
	const subject = "CN=real"
	f.Fuzz(func(t *testing.T, sent string) {
		want := extauthz.XFCCElement{Hash: hashB, Subject: subject, Text: true}
		header := sent + ",Hash=" + hashB + `;Subject="` + subject + `"`
		if strings.HasPrefix(sent, "[") && strings.HasSuffix(sent, "]") {
			own, _ := json.Marshal(map[string]string{"hash": hashB, "subject": subject})
			header, want.Text = sent[:len(sent)-1]+","+string(own)+"]", false
		}
		if elements, err := extauthz.ParseXFCC(header); err == nil && !reflect.DeepEqual(elements[len(elements)-1], want) {
			t.Fatalf("the last element of %q is %+v", header, elements[len(elements)-1])
		}
	})
}
