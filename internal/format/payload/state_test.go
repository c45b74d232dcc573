package payload_test

import (
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/format/payload"
)

var _ = DescribeTable("a body, where the proxy buffers four bytes,", func(want payload.State, method, body string, headers ...string) {
	request := &extauthz.Request{Method: method, Body: []byte(body), MaxBodyBytes: 4}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Headers = append(request.Headers, extauthz.Header{Name: name, Value: value})
	}
	Expect(payload.StateOf(request)).To(Equal(want))
},
	Entry("is absent from a plain GET", payload.Absent, "GET", ""),
	Entry("is absent with a length of 0", payload.Absent, "POST", "", "content-length: 0"),
	Entry("is not sent for a POST of no length", payload.NotSent, "POST", ""),
	Entry("is not sent if only its length is", payload.NotSent, "GET", "", "content-length: 3"),
	Entry("is not sent if its length cannot be read", payload.NotSent, "GET", "", "content-length: 0, 3"),
	Entry("is whole below the limit", payload.Whole, "POST", "abc"),
	Entry("is whole at the limit if its length says so", payload.Whole, "POST", "abcd", "content-length: 4"),
	Entry("is cut at the limit otherwise, whatever the proxy says", payload.Cut, "POST", "abcd", "x-envoy-auth-partial-body: false"),
	Entry("is cut past the limit", payload.Cut, "POST", "abcde", "content-length: 5"),
	Entry("is cut short of its length", payload.Cut, "POST", "ab", "content-length: 3"),
	Entry("is cut if the proxy says so", payload.Cut, "POST", "ab", "x-envoy-auth-partial-body: true"),
)

var _ = DescribeTable("text that is read as a form", func(text, key string, may bool) {
	Expect(payload.MayHaveKey(text, key)).To(Equal(may))
},
	Entry("has a key after a separator", `{"note": "a&owner=b"}`, "owner", true),
	Entry("also one with brackets", `{"note": "a;Owner[]=b"}`, "owner", true),
	Entry("also one whose name has brackets", `{"note": "a&owner[id]=b"}`, "owner[id]", true),
	Entry("has none in a value", `{"note": "a&b=owner"}`, "owner", false),
)
