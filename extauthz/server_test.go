package extauthz_test

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/keyway/keyway/extauthz"
)

type deciderFunc func(*extauthz.Request) extauthz.Decision

func (f deciderFunc) Decide(_ context.Context, r *extauthz.Request) extauthz.Decision { return f(r) }

func always(decision extauthz.Decision) deciderFunc {
	return func(*extauthz.Request) extauthz.Decision { return decision }
}

func serve(decider extauthz.Decider) (*extauthz.Server, *grpc.ClientConn) {
	folder, err := os.MkdirTemp("", "extauthz") // Short, as a socket's path must be.
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(os.RemoveAll, folder)
	socket := filepath.Join(folder, "s")
	listener, err := new(net.ListenConfig).Listen(context.Background(), "unix", socket)
	Expect(err).NotTo(HaveOccurred())
	server := extauthz.NewServer(decider)
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	connection, err := grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(func(ctx context.Context) {
		Expect(connection.Close()).To(Succeed())
		Expect(server.Shutdown(ctx)).To(Succeed())
		Expect(<-served).To(Succeed())
	})
	return server, connection
}

func httpCheck(request *authv3.AttributeContext_HttpRequest) *authv3.CheckRequest {
	return &authv3.CheckRequest{Attributes: &authv3.AttributeContext{Request: &authv3.AttributeContext_Request{Http: request}}}
}

func withHeaders(headers map[string]string) *authv3.CheckRequest {
	return httpCheck(&authv3.AttributeContext_HttpRequest{Method: "GET", Path: "/", Headers: headers})
}

func check(decider extauthz.Decider, request *authv3.CheckRequest) *authv3.CheckResponse {
	GinkgoHelper()
	_, connection := serve(decider)
	response, err := authv3.NewAuthorizationClient(connection).Check(context.Background(), request)
	Expect(err).NotTo(HaveOccurred())
	return response
}

func asMap(options []*corev3.HeaderValueOption) map[string]string {
	headers := map[string]string{}
	for _, option := range options {
		headers[option.GetHeader().GetKey()] += option.GetHeader().GetValue()
	}
	return headers
}

func expectDenial(response *authv3.CheckResponse, status int, reason string) {
	GinkgoHelper()
	Expect(response.GetStatus().GetCode()).NotTo(BeEquivalentTo(codes.OK))
	Expect(response.GetDeniedResponse().GetStatus().GetCode()).To(BeEquivalentTo(status))
	Expect(response.GetDynamicMetadata().GetFields()["reason"].GetStringValue()).To(Equal(reason))
}

func alex() *extauthz.Identity {
	acme := extauthz.Ref{ID: "d1", Name: "acme"}
	return &extauthz.Identity{
		User: extauthz.Ref{ID: "u1", Name: "álex"}, UserDomain: acme, Project: extauthz.Ref{ID: "p1", Name: "shop"}, ProjectDomain: acme,
		Roles: []string{"member", "reader"}, AdminProject: true, Method: "certificate",
	}
}

func allow(identity *extauthz.Identity) extauthz.Decision {
	headers, err := extauthz.NewIdentityHeaders(identity)
	Expect(err).NotTo(HaveOccurred())
	return extauthz.Decision{Allowed: true, Reason: "allowed", Identity: headers}
}

var _ = BeforeEach(func() { slog.SetDefault(slog.New(slog.NewTextHandler(GinkgoWriter, nil))) })

var _ = Describe("a gRPC check", func() {
	It("allows with auth_token's headers, overwriting each and removing the rest", func() {
		response := check(always(allow(alex())), withHeaders(nil))
		Expect(response.GetStatus().GetCode()).To(BeEquivalentTo(codes.OK))
		ok := response.GetOkResponse()
		Expect(asMap(ok.GetHeaders())).To(Equal(map[string]string{
			"x-identity-status": "Confirmed", "x-roles": "member,reader", "x-role": "member,reader", "x-is-admin-project": "True",
			"x-user-id": "u1", "x-user-name": "álex", "x-user": "álex", "x-user-domain-id": "d1", "x-user-domain-name": "acme",
			"x-project-id": "p1", "x-project-name": "shop", "x-project-domain-id": "d1", "x-project-domain-name": "acme",
			"x-tenant-id": "p1", "x-tenant-name": "shop", "x-tenant": "shop",
		}))
		for _, option := range ok.GetHeaders() {
			Expect(option).To(HaveField("Append", And(Not(BeNil()), HaveField("Value", false))))
			Expect(option.GetAppendAction()).To(Equal(corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD))
		}
		Expect(ok.GetHeadersToRemove()).To(HaveLen(16))
		Expect(ok.GetHeadersToRemove()).To(ContainElements("x-domain-id", "openstack-system-scope", "x-service-roles", "x-service-catalog"))
		Expect(response.GetDynamicMetadata().AsMap()).To(Equal(map[string]any{
			"reason": "allowed", "user_id": "u1", "user_name": "álex", "project_id": "p1", "roles": "member,reader", "method": "certificate",
		}))
	})

	It("sends values of any length, and a method with any text", func() {
		for _, length := range []int{127, 128, 4000, 17_000, 2_200_000} {
			identity := alex()
			identity.Catalog, identity.Method = strings.Repeat("c", length), "two\nlines"
			response := check(always(allow(identity)), withHeaders(nil))
			Expect(asMap(response.GetOkResponse().GetHeaders())).To(And(HaveKeyWithValue("x-service-catalog", HaveLen(length)), HaveKeyWithValue("x-tenant", "shop")))
			Expect(response.GetDynamicMetadata().AsMap()).To(HaveKeyWithValue("method", "two\nlines"))
		}
	})

	It("sends empty roles for an unscoped user, and the system scope of the user alone", func() {
		service := alex()
		service.System = true
		headers := asMap(check(always(allow(&extauthz.Identity{User: alex().User, Service: service})), withHeaders(nil)).GetOkResponse().GetHeaders())
		Expect(headers).To(And(HaveKeyWithValue("x-roles", ""), HaveKeyWithValue("x-service-roles", "member,reader"), HaveKeyWithValue("x-is-admin-project", "False")))
		Expect(headers).NotTo(HaveKey("openstack-system-scope"))
	})

	It("removes every spelling of an identity header, with or without an identity", func() {
		forged := withHeaders(map[string]string{"x_roles": "admin", "X.Roles": "admin", "x-user_id": "0", "openstack_system~scope": "all", "x_other": "kept"})
		for _, decision := range []extauthz.Decision{allow(alex()), {Allowed: true}, {Allowed: true, Identity: &extauthz.IdentityHeaders{}}} {
			removed := check(always(decision), forged).GetOkResponse().GetHeadersToRemove()
			Expect(removed).To(ContainElements("x_roles", "x.roles", "x-user_id", "openstack_system~scope"))
			Expect(removed).NotTo(ContainElement("x_other"))
		}
		Expect(check(always(extauthz.Decision{Allowed: true}), withHeaders(nil)).GetOkResponse().GetHeadersToRemove()).To(HaveLen(32))
	})

	It("marks an unauthenticated request in shadow mode", func() {
		response := check(always(extauthz.Decision{Allowed: true, Shadow: true, Reason: "no_credentials"}), withHeaders(nil))
		Expect(asMap(response.GetOkResponse().GetHeaders())).To(Equal(map[string]string{"x-identity-status": "Invalid"}))
		Expect(response.GetOkResponse().GetHeadersToRemove()).To(HaveLen(31))
		Expect(response.GetDynamicMetadata().AsMap()).To(Equal(map[string]any{"reason": "no_credentials", "shadow": "true"}))
	})

	It("denies the zero decision, with Keystone's body", func() {
		response := check(always(extauthz.Decision{}), withHeaders(nil))
		expectDenial(response, 403, "")
		Expect(response.GetDeniedResponse().GetBody()).To(MatchJSON(
			`{"error": {"code": 403, "title": "Forbidden", "message": "You are not authorized to perform the requested action."}}`))
	})

	It("sends the challenge of a 401", func() {
		response := check(always(extauthz.Decision{Status: 401, Reason: "own", Challenge: "Bearer"}), withHeaders(nil))
		expectDenial(response, 401, "own")
		Expect(asMap(response.GetDeniedResponse().GetHeaders())).To(Equal(map[string]string{"content-type": "application/json", "www-authenticate": "Bearer"}))
	})

	It("reads header_map and raw_body as it reads headers and body", func() {
		var seen []string
		decider := deciderFunc(func(r *extauthz.Request) extauthz.Decision {
			seen = append(seen, r.Header("x-a")+" "+string(r.Body))
			return extauthz.Decision{}
		})
		check(decider, httpCheck(&authv3.AttributeContext_HttpRequest{Headers: map[string]string{"x-a": "1,2"}, Body: "{}"}))
		check(decider, httpCheck(&authv3.AttributeContext_HttpRequest{RawBody: []byte("{}"), HeaderMap: &corev3.HeaderMap{Headers: []*corev3.HeaderValue{
			{Key: "x-a", RawValue: []byte("1")}, {Key: "x-a", RawValue: []byte("2")},
		}}}))
		Expect(seen).To(Equal([]string{"1,2 {}", "1,2 {}"}))
	})

	It("applies a policy's edits, but none to the identity", func() {
		decision := allow(alex())
		decision.Edits = &extauthz.Edits{
			Headers:       []extauthz.Header{{"X-Roles", "admin"}, {"x_user_id", "0"}, {"x-tier", "gold"}},
			RemoveHeaders: []string{"X-Is-Admin-Project", "cookie"},
			Metadata:      &structpb.Struct{Fields: map[string]*structpb.Value{"domain_id": structpb.NewStringValue("x"), "tier": structpb.NewNumberValue(1)}},
		}
		response := check(always(decision), withHeaders(nil))
		Expect(asMap(response.GetOkResponse().GetHeaders())).To(And(HaveLen(17), HaveKeyWithValue("x-roles", "member,reader"), HaveKeyWithValue("x-tier", "gold")))
		Expect(response.GetOkResponse().GetHeadersToRemove()).To(And(HaveLen(17), ContainElement("cookie")))
		Expect(response.GetDynamicMetadata().AsMap()).To(And(HaveKeyWithValue("tier", 1.0), HaveKey("user_id"), Not(HaveKey("domain_id"))))
	})

	DescribeTable("answers a failure with a denial, never an error",
		func(decider deciderFunc, request *authv3.CheckRequest, status int, reason string) {
			expectDenial(check(decider, request), status, reason)
		},
		Entry("a panic", deciderFunc(func(*extauthz.Request) extauthz.Decision { panic("broken") }), withHeaders(nil), 503, "internal_error"),
		Entry("an empty check", always(extauthz.Decision{Allowed: true}), &authv3.CheckRequest{}, 400, "not_http"),
		Entry("a network filter's check", always(extauthz.Decision{Allowed: true}),
			&authv3.CheckRequest{Attributes: &authv3.AttributeContext{Source: &authv3.AttributeContext_Peer{Principal: "a"}}}, 400, "not_http"),
		Entry("a check past the size limit", always(extauthz.Decision{Allowed: true}),
			httpCheck(&authv3.AttributeContext_HttpRequest{RawBody: make([]byte, 9<<20)}), 400, "malformed_check"),
		Entry("too many headers", always(extauthz.Decision{Allowed: true}),
			httpCheck(&authv3.AttributeContext_HttpRequest{HeaderMap: &corev3.HeaderMap{Headers: make([]*corev3.HeaderValue, 1001)}}), 400, "malformed_check"),
		Entry("a line break in a challenge", always(extauthz.Decision{Status: 401, Challenge: "a\r\nb: c"}), withHeaders(nil), 503, "internal_error"),
		Entry("invalid UTF-8 in an edit", always(extauthz.Decision{Allowed: true, Edits: &extauthz.Edits{Headers: []extauthz.Header{{"a", "\xff"}}}}),
			withHeaders(nil), 503, "internal_error"),
		Entry("a status that HTTP lacks", always(extauthz.Decision{Status: 799}), withHeaders(nil), 503, "internal_error"),
	)

	It("denies bytes that are not a CheckRequest", func(ctx context.Context) {
		_, connection := serve(always(extauthz.Decision{Allowed: true}))
		var response authv3.CheckResponse
		Expect(connection.Invoke(ctx, authv3.Authorization_Check_FullMethodName, wrapperspb.Bytes([]byte{0x22, 0xff}), &response)).To(Succeed())
		expectDenial(&response, 400, "malformed_check")
	})

	It("reports health, and finishes a check in progress when it stops", func(ctx context.Context) {
		entered, release := make(chan struct{}), make(chan struct{})
		server, connection := serve(deciderFunc(func(*extauthz.Request) extauthz.Decision {
			close(entered)
			<-release
			return extauthz.Decision{Allowed: true}
		}))
		health := func() (*grpc_health_v1.HealthCheckResponse, error) {
			return grpc_health_v1.NewHealthClient(connection).Check(ctx, &grpc_health_v1.HealthCheckRequest{})
		}
		server.SetReady(false)
		Expect(health()).To(HaveField("Status", grpc_health_v1.HealthCheckResponse_NOT_SERVING))
		server.SetReady(true)
		Expect(health()).To(HaveField("Status", grpc_health_v1.HealthCheckResponse_SERVING))

		answered, stopped := make(chan error, 1), make(chan error, 1)
		go func() {
			_, err := authv3.NewAuthorizationClient(connection).Check(ctx, withHeaders(nil))
			answered <- err
		}()
		<-entered
		go func() { stopped <- server.Shutdown(ctx) }()
		Eventually(func() error { _, err := health(); return err }, "30s").Should(HaveOccurred())
		Expect(stopped).NotTo(Receive())
		close(release)
		Expect(<-answered).To(Succeed())
		Expect(<-stopped).To(Succeed())
	})
})

var _ = DescribeTable("an identity that could break out of a header is refused",
	func(change func(*extauthz.Identity)) {
		user, service := alex(), alex()
		change(user)
		Expect(extauthz.NewIdentityHeaders(user)).Error().To(MatchError(ContainSubstring("cannot be written")))
		service.Service = user
		Expect(extauthz.NewIdentityHeaders(service)).Error().To(HaveOccurred())
	},
	Entry("CR LF", func(id *extauthz.Identity) { id.User.Name = "a\r\nx-roles: admin" }),
	Entry("NUL", func(id *extauthz.Identity) { id.Project.ID = "a\x00" }),
	Entry("invalid UTF-8", func(id *extauthz.Identity) { id.UserDomain.Name = "\xff" }),
	Entry("a comma in a role", func(id *extauthz.Identity) { id.Roles = []string{"reader,admin"} }),
	Entry("an empty role", func(id *extauthz.Identity) { id.Roles = []string{"reader", ""} }),
	Entry("a role that trims to another", func(id *extauthz.Identity) { id.Roles = []string{"a", "admin\u00a0", "b"} }),
	Entry("an id that trims to another", func(id *extauthz.Identity) { id.User.ID = "root " }),
)

var _ = Describe("an HTTP check", func() {
	ask := func(decider extauthz.Decider) *httptest.ResponseRecorder {
		request := httptest.NewRequestWithContext(context.Background(), http.MethodPost, "/a//b%2Fc?q=1", strings.NewReader("body"))
		request.Header["X_Roles"] = []string{"admin"}
		recorder := httptest.NewRecorder()
		extauthz.NewHTTPHandler(decider).ServeHTTP(recorder, request)
		return recorder
	}

	It("passes the request on as sent, and allows with headers and removals", func() {
		var seen *extauthz.Request
		response := ask(deciderFunc(func(r *extauthz.Request) extauthz.Decision { seen = r; return allow(alex()) }))
		Expect(seen).To(And(HaveField("Method", "POST"), HaveField("Path", "/a//b%2Fc?q=1"), HaveField("Body", []byte("body"))))
		Expect(response).To(And(HaveHTTPStatus(200), HaveHTTPHeaderWithValue("X-Roles", "member,reader")))
		Expect(strings.Split(response.Header().Get("X-Envoy-Auth-Headers-To-Remove"), ",")).To(ContainElements("x_roles", "x-service-roles"))
	})

	DescribeTable("never denies with a status that lets the request through",
		func(status, sent int) {
			response := ask(always(extauthz.Decision{Status: status}))
			Expect(response).To(HaveHTTPStatus(sent))
			Expect(io.ReadAll(response.Body)).To(ContainSubstring(`"code":%d`, sent))
		},
		Entry("401", 401, 401), Entry("503", 503, 403), Entry("200", 200, 403),
	)
})
