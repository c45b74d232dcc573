package extauthz_test

import (
	"context"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing/iotest"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/keyway/keyway/extauthz"
)

func allowWith(edits extauthz.Edits) extauthz.Decision {
	return extauthz.Decision{Allowed: true, Edits: &edits}
}

func oneHeader(name, value string) []extauthz.Header {
	return []extauthz.Header{{Name: name, Value: value}}
}

// nested returns metadata with that many objects, one inside another.
func nested(depth int) *structpb.Struct {
	value := structpb.NewNullValue()
	for range depth {
		value = structpb.NewStructValue(&structpb.Struct{Fields: map[string]*structpb.Value{"in": value}})
	}
	return value.GetStructValue()
}

var _ = Describe("a decision that Envoy could not carry out", func() {
	DescribeTable("is told by", func(decision extauthz.Decision, complaint string) {
		Expect(decision.Check(&extauthz.Request{})).To(MatchError(ContainSubstring(complaint)))
	},
		Entry("an interim status", extauthz.Decision{Status: http.StatusContinue}, "not a final HTTP status"),
		Entry("a reason that is not UTF-8", extauthz.Decision{Reason: "\xff"}, "not UTF-8"),
		Entry("such a user", extauthz.Decision{UserID: "\xff"}, "not UTF-8"),
		Entry("such a body", allowWith(extauthz.Edits{Body: "\xff"}), "not UTF-8"),
		Entry("such metadata", allowWith(extauthz.Edits{Metadata: &structpb.Struct{Fields: map[string]*structpb.Value{"\xff": structpb.NewNullValue()}}}), "not UTF-8"),
		Entry("deep metadata", allowWith(extauthz.Edits{Metadata: nested(33)}), "nests deeper"),
		Entry("a line break in a response header", extauthz.Decision{ResponseHeaders: oneHeader("a", "b\r\nc: d")}, "control character"),
		Entry("one in a query key", allowWith(extauthz.Edits{SetQuery: oneHeader("a\n", "b")}), "control character"),
		Entry("one in a key to remove", allowWith(extauthz.Edits{RemoveQuery: []string{"a\n"}}), "control character"),
		Entry("its size", allowWith(extauthz.Edits{Body: strings.Repeat("a", 1<<20+1)}), "larger than the limit"),
		Entry("a pseudo-header", allowWith(extauthz.Edits{Headers: oneHeader(":method", "DELETE")}), "cannot be edited"),
		Entry("a path with a fragment", allowWith(extauthz.Edits{Headers: oneHeader(":path", "/a#b")}), "cannot be edited"),
		Entry("another host", allowWith(extauthz.Edits{Headers: oneHeader("Host", "other")}), "cannot be edited"),
		Entry("the removal of the length", allowWith(extauthz.Edits{RemoveHeaders: []string{"content-length"}}), "cannot be edited"),
		Entry("a bad name in the response", allowWith(extauthz.Edits{ResponseHeaders: oneHeader("a b", "c")}), "cannot be edited"),
	)

	DescribeTable("in HTTP mode alone is one that edits", func(edits extauthz.Edits) {
		Expect(allowWith(edits).Check(&extauthz.Request{})).To(Succeed())
		Expect(allowWith(edits).Check(&extauthz.Request{HTTPMode: true})).To(MatchError(ContainSubstring("HTTP mode cannot")))
	},
		Entry("the path", extauthz.Edits{Headers: oneHeader(":path", "/a")}),
		Entry("the query", extauthz.Edits{RemoveQuery: []string{"a"}}),
		Entry("the metadata", extauthz.Edits{Metadata: nested(32)}),
		Entry("more headers than Envoy reads of a response", extauthz.Edits{Headers: slices.Repeat(oneHeader("a", "b"), 91)}),
		Entry("or larger ones, with those to remove", extauthz.Edits{
			Headers: oneHeader("a", strings.Repeat("b", 30<<10)), RemoveHeaders: []string{strings.Repeat("c", 30<<10)},
		}),
	)

	It("is one whose headers pass Envoy's limits, unless the request shows that those are higher", func() {
		fits := func(count, size int) bool {
			request := &extauthz.Request{}
			for i := range count {
				request.Headers = append(request.Headers, extauthz.Header{Name: "h" + strconv.Itoa(i), Value: strings.Repeat("v", size)})
			}
			return allow(alex()).HeadersFit(request, 100, 10000)
		}
		Expect([]bool{fits(50, 1), fits(99, 1), fits(200, 1)}).To(Equal([]bool{true, false, true}))
		Expect([]bool{fits(1, 5000), fits(1, 9990), fits(1, 20000)}).To(Equal([]bool{true, false, true}))
	})
})

var _ = DescribeTable("a denial has no body", func(decision extauthz.Decision) {
	Expect(check(always(decision), withHeaders(nil)).GetDeniedResponse()).To(And(HaveField("Body", ""), HaveField("Headers", BeEmpty())))
},
	Entry("with 204", extauthz.Decision{Status: http.StatusNoContent}),
	Entry("with 205", extauthz.Decision{Status: http.StatusResetContent}),
	Entry("with 304", extauthz.Decision{Status: http.StatusNotModified}),
	Entry("if a policy says so", extauthz.Decision{Edits: &extauthz.Edits{NoBody: true}}),
)

var _ = Describe("what only keyway may say", func() {
	var (
		layout *extauthz.Layout
		caller *extauthz.IdentityHeaders
	)
	BeforeEach(func() {
		var err error
		layout, err = extauthz.NewLayout(func(name string) bool { return name == "x-user-id" || name == "x-roles" }, "x-team")
		Expect(err).NotTo(HaveOccurred())
		caller, err = layout.Headers(allow(alex()).Identity, []string{"shop"})
		Expect(err).NotTo(HaveOccurred())
	})
	dropped := func(decision extauthz.Decision, names ...string) []string {
		decision.Edits = &extauthz.Edits{}
		for _, name := range names {
			decision.Edits.Headers = append(decision.Edits.Headers, extauthz.Header{Name: name, Value: "v"})
		}
		return decision.Dropped()
	}

	It("is dropped from a policy's headers, in any spelling", func() {
		Expect(dropped(extauthz.Decision{Allowed: true, Identity: caller}, "X_Team", "x-service-roles", "x-teams", "x-role-s")).To(
			ConsistOf("the header X_Team", "the header x-service-roles"))
		Expect(dropped(extauthz.Decision{Allowed: true, Identity: caller, EditsIdentity: true}, "X_Roles", "x-service-roles")).To(ConsistOf("the header X_Roles"))
		Expect(dropped(extauthz.Decision{Allowed: true, Identity: layout.Anonymous(false), EditsIdentity: true}, "x-team", "x-roles")).To(ConsistOf("the header x-team"))
		Expect(dropped(extauthz.Decision{ResponseHeaders: append(oneHeader("vary", "Origin"), oneHeader("a", "b")...)}, "A", "vary", "b")).To(ConsistOf("the header A"))
	})

	It("is dropped from a policy's metadata, unless the policy may name the caller and nobody is known", func() {
		edits := &extauthz.Edits{Metadata: &structpb.Struct{Fields: map[string]*structpb.Value{"user_id": structpb.NewStringValue("admin")}}}
		Expect(extauthz.Decision{Edits: edits, EditsIdentity: true}.Dropped()).To(BeEmpty())
		for _, decision := range []extauthz.Decision{{}, {EditsIdentity: true, UserID: "u1"}, {EditsIdentity: true, Identity: caller}} {
			decision.Edits = edits
			Expect(decision.Dropped()).To(ConsistOf("the metadata key user_id"))
		}
	})

	It("is removed from a request in its other spellings, and not in the one that is set", func() {
		sent := withHeaders(map[string]string{"x-team": "a", "x_team": "b", "x~roles": "admin"})
		removed := check(always(extauthz.Decision{Allowed: true, Identity: caller}), sent).GetOkResponse().GetHeadersToRemove()
		Expect(removed).To(And(ContainElements("x_team", "x~roles"), Not(ContainElement("x-team"))))
	})

	It("is not encoded with a value too few, and is whole in the layout that has all", func() {
		Expect(layout.Headers(caller, nil)).Error().To(MatchError(ContainSubstring("0 values for 1 headers")))
		all, err := extauthz.NewLayout(nil)
		Expect(err).NotTo(HaveOccurred())
		whole, err := all.Headers(allow(alex()).Identity, nil)
		Expect(err).NotTo(HaveOccurred())
		Expect(extauthz.Decision{Allowed: true, Identity: whole}.Headers()).To(Equal(allow(alex()).Headers()))
	})
})

var _ = DescribeTable("a backend's own header may not be the proxy's", func(name string) {
	Expect(extauthz.NewLayout(nil, name)).Error().To(MatchError(ContainSubstring("belongs to the proxy")))
}, Entry(nil, "Host"), Entry(nil, "X_Forwarded_Client_Cert"), Entry(nil, "X-Envoy-Original-Path"))

var _ = It("refuses an identity whose method is not UTF-8", func() {
	Expect(extauthz.NewIdentityHeaders(&extauthz.Identity{Method: "\xff"})).Error().To(MatchError(ContainSubstring("not UTF-8")))
})

// observing counts the checks that it is asked about or told of.
type observing struct{ seen atomic.Int32 }

func (o *observing) Refused(context.Context, *extauthz.Request, error) { o.seen.Add(1) }

func (o *observing) Decide(context.Context, *extauthz.Request) extauthz.Decision {
	o.seen.Add(1)
	return extauthz.Decision{}
}

var _ = It("neither decides nor reports a call that ends before its check", func(ctx SpecContext) {
	decider := &observing{}
	server, connection := serve(decider)
	stream, err := connection.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true}, authv3.Authorization_Check_FullMethodName)
	Expect(err).NotTo(HaveOccurred())
	Expect(stream.CloseSend()).To(Succeed())
	Expect(stream.RecvMsg(&authv3.CheckResponse{})).NotTo(Succeed())
	Expect(server.Shutdown(ctx)).To(Succeed())
	Expect(decider.seen.Load()).To(BeZero())
})

var _ = Describe("a check in HTTP mode", func() {
	status := func(body io.Reader, headers http.Header, decider deciderFunc) int {
		request, response := httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/a?b", body), httptest.NewRecorder()
		request.Header = headers
		extauthz.NewHTTPHandler(decider).ServeHTTP(response, request)
		return response.Code
	}

	DescribeTable("that would be allowed", func(body io.Reader, headers http.Header, want int) {
		Expect(status(body, headers, always(allow(alex())))).To(Equal(want))
	},
		Entry("is, if it stands for itself", nil, http.Header{"X-Forwarded-Method": {"GET"}, "X-Original-Url": {"https://h/a?b"}}, 200),
		Entry("is not, if it stands for another method", nil, http.Header{"X-Forwarded-Method": {"DELETE"}}, 400),
		Entry("or another path", nil, http.Header{"X-Original-Uri": {"/admin"}}, 400),
		Entry("or breaks off", iotest.ErrReader(io.ErrUnexpectedEOF), nil, 400),
		Entry("or has too many headers", nil, http.Header{"A": make([]string, 1000)}, 400),
	)

	It("does not show as the client's the headers that Envoy writes for its own call", func() {
		for _, name := range []string{"content-length", "x-envoy-internal", "x-envoy-expected-rq-timeout-ms", ":scheme"} {
			Expect(status(nil, http.Header{name: {"60000"}}, func(r *extauthz.Request) extauthz.Decision {
				return extauthz.Decision{Allowed: r.Header(name) == ""}
			})).To(Equal(http.StatusOK), name)
		}
	})
})

type shadowing struct {
	deciderFunc
	lets bool
}

func (s shadowing) ShadowsConnection(context.Context, *extauthz.Request) bool { return s.lets }

var _ = It("lets a connection through only for a decider that shadows it", func() {
	connection := &authv3.CheckRequest{Attributes: &authv3.AttributeContext{}}
	expectDenial(check(shadowing{always(allow(alex())), false}, connection), http.StatusBadRequest, "not_http")
	Expect(check(shadowing{always(extauthz.Decision{}), true}, connection).GetStatus().GetCode()).To(BeEquivalentTo(codes.OK))
})

var _ = It("tells a body that Envoy sent as text from one in bytes", func() {
	isText := deciderFunc(func(r *extauthz.Request) extauthz.Decision { return extauthz.Decision{Allowed: r.BodyIsText()} })
	Expect(check(isText, httpCheck(&authv3.AttributeContext_HttpRequest{Body: "a"})).GetOkResponse()).NotTo(BeNil())
	Expect(check(isText, httpCheck(&authv3.AttributeContext_HttpRequest{RawBody: []byte("a")})).GetOkResponse()).To(BeNil())
	Expect((&extauthz.Request{Body: []byte("a")}).BodyIsText()).To(BeFalse())
})

var _ = It("takes a JSON SAN that looks like an element only from a certificate that has it, and a hash only in hex", func() {
	const san = "a:b,Hash=c"
	element := func(certificate, subject string) string {
		return fmt.Sprintf(`[{"cert": %q, "subject": "%s", "uri": [%q]}]`, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: []byte(certificate)}), subject, san)
	}
	Expect(extauthz.ParseXFCC(element(san, "CN=a"))).To(HaveLen(1))
	Expect(extauthz.ParseXFCC(element("another", "CN=a"))).Error().To(MatchError(ContainSubstring("start of another element")))
	Expect(extauthz.ParseXFCC(element(san, `CN=\u0061`))).Error().To(MatchError(ContainSubstring("start of another element")))
	Expect(extauthz.ParseXFCC("Hash=" + strings.Repeat("g", 64))).Error().To(MatchError(ContainSubstring("64 hex digits")))
})
