package payload_test

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"testing"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/grpcbody"
	"github.com/keyway/keyway/internal/format/payload"
)

func TestPayload(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "payload")
}

// decoder allows a request whose message can be read, and otherwise gives the error as its reason.
type decoder struct{ *grpcbody.Descriptors }

func (d decoder) Decide(_ context.Context, request *extauthz.Request) extauthz.Decision {
	if _, err := payload.DecodeGRPC(request, d.Descriptors); err != nil {
		return extauthz.Decision{Message: err.Error()}
	}
	return extauthz.Decision{Allowed: true}
}

var _ = Describe("a gRPC request", func() {
	const path, message = grpc_health_v1.Health_Check_FullMethodName, "\x00\x00\x00\x00\x03\x0a\x01a"
	var descriptors *grpcbody.Descriptors
	BeforeEach(func() {
		set := &descriptorpb.FileDescriptorSet{File: []*descriptorpb.FileDescriptorProto{protodesc.ToFileDescriptorProto(grpc_health_v1.File_grpc_health_v1_health_proto)}}
		file := filepath.Join(GinkgoT().TempDir(), "health.pb")
		Expect(os.WriteFile(file, devca.Must(proto.Marshal(set)), 0o600)).To(Succeed())
		descriptors = devca.Must(grpcbody.Load(file))
	})

	It("is known by its method's path, whatever its Content-Type", func() {
		Expect(payload.IsGRPC(&extauthz.Request{Path: path + "?a"}, descriptors)).To(BeTrue())
		Expect(payload.IsGRPC(&extauthz.Request{Path: path + "s"}, descriptors)).To(BeFalse())
	})

	It("is read only if Envoy sent all of it, as bytes", func(ctx SpecContext) {
		listener, server := bufconn.Listen(1<<16), extauthz.NewServer(decoder{descriptors})
		go func() { _ = server.Serve(listener) }()
		DeferCleanup(server.Shutdown)
		connection := devca.Must(grpc.NewClient("passthrough:memory", grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) })))
		DeferCleanup(connection.Close)
		check := func(text, raw, partial string) *authv3.CheckResponse {
			return devca.Must(authv3.NewAuthorizationClient(connection).Check(ctx, &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
				Request: &authv3.AttributeContext_Request{Http: &authv3.AttributeContext_HttpRequest{
					Method: "POST", Path: path, Body: text, RawBody: []byte(raw),
					Headers: map[string]string{"content-type": "application/grpc", "x-envoy-auth-partial-body": partial},
				}},
			}}))
		}
		Expect(check("", message, "false").GetOkResponse()).NotTo(BeNil())
		Expect(check("", message, "true").GetDeniedResponse().GetBody()).To(ContainSubstring("sent only 8 bytes"))
		Expect(check(message, "", "false").GetDeniedResponse().GetBody()).To(ContainSubstring("set pack_as_bytes"))
	})
})
