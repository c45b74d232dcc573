package integration_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc"
	channelzv1 "google.golang.org/grpc/channelz/grpc_channelz_v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	grpcgzip "google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/health"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflectionv1 "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// descriptorSet is what protoc --include_imports writes.
func descriptorSet(files ...protoreflect.FileDescriptor) string {
	var set descriptorpb.FileDescriptorSet
	for seen := map[string]bool{}; len(files) > 0; files = files[1:] {
		if file := files[0]; !seen[file.Path()] {
			seen[file.Path()], set.File = true, append(set.File, protodesc.ToFileDescriptorProto(file))
			for i := range file.Imports().Len() {
				files = append(files, file.Imports().Get(i).FileDescriptor)
			}
		}
	}
	return string(devca.Must(proto.Marshal(&set)))
}

func grpcFrame(flag byte, message []byte) string {
	return string(append(binary.BigEndian.AppendUint32([]byte{flag}, uint32(len(message))), message...))
}

var _ = Describe("a gRPC message", Ordered, func() {
	const check = "/grpc.health.v1.Health/Check"
	const services = `
services:
  - name: described
    hosts: [localhost]
    policy: {rego: [closed.rego], file: rules.yaml, proto_descriptor: api.pb, timeout: 1m}
    routes:
      - {grpc: grpc.health.v1.Health/Watch, rule: "orders:get", target: {project_id: "{body.service}"}}
      - {grpc: grpc.channelz.v1.Channelz/GetServer, rule: seventh, target: {a: "{body.server_id}", b: "{body.serverId}"}}
      - {path: "/*", public: true, decision: closed/allow}
  - name: undescribed
    hosts: [undescribed]
    policy: {rego: [closed.rego], dialect: opa-envoy-plugin, timeout: 1m}
    routes: [{path: "/*", public: true, decision: closed/allow}]
  - name: careful
    hosts: [careful]
    policy: {rego: [closed.rego], proto_descriptor: api.pb, timeout: 1m}
    routes: [{path: "/*", public: true, decision: closed/unless_cut}]
`
	var lab *harness.Lab
	var keyway *harness.Keyway
	var backend string

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("api.pb", descriptorSet(healthv1.File_grpc_health_v1_health_proto, channelzv1.File_grpc_channelz_v1_channelz_proto, reflectionv1.File_grpc_reflection_v1_reflection_proto))
		lab.Write("rules.yaml", `{"orders:get": "role:reader and project_id:%(project_id)s", seventh: "'7':%(a)s and '7':%(b)s"}`)
		lab.Write("closed.rego", `package closed
allow if not input.parsed_body.service == "bank"
unless_cut := {"allowed": false, "http_status": 413} if input.truncated_body else := allow`)
		keyway = lab.Keyway(shopStore + shopCertificates + services)

		server, statuses := grpc.NewServer(), health.NewServer()
		statuses.SetServingStatus("shop", healthv1.HealthCheckResponse_SERVING)
		statuses.SetServingStatus("bank", healthv1.HealthCheckResponse_SERVING)
		healthv1.RegisterHealthServer(server, statuses)
		listener := devca.Must(net.Listen("tcp", "127.0.0.1:0"))
		go func() { _ = server.Serve(listener) }()
		DeferCleanup(server.Stop)
		backend = listener.Addr().String()
	})

	client := func(withRequestBody string) healthv1.HealthClient {
		envoy := lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, Upstream: backend, Edits: []harness.Edit{
			harness.Patch(harness.Authz, "{grpc_service: {timeout: 60s}, with_request_body: "+withRequestBody+"}"),
			harness.Patch("static_resources/clusters/backend", `typed_extension_protocol_options: {envoy.extensions.upstreams.http.v3.HttpProtocolOptions: {
  "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions, explicit_http_config: {http2_protocol_options: {}}}}`),
		}})
		connection := devca.Must(grpc.NewClient(envoy.Address, grpc.WithAuthority("localhost"), grpc.WithTransportCredentials(credentials.NewTLS(lab.TLS(lab.User("alex"))))))
		DeferCleanup(connection.Close)
		return healthv1.NewHealthClient(connection)
	}
	serving := HaveField("Status", healthv1.HealthCheckResponse_SERVING)
	failWith := func(code codes.Code) OmegaMatcher { return WithTransform(status.Code, Equal(code)) }

	It("decides a call to a real service behind Envoy, in Rego and in a route's target", func(ctx SpecContext) {
		packing := client("{max_request_bytes: 4096, pack_as_bytes: true}")
		for _, options := range [][]grpc.CallOption{nil, {grpc.UseCompressor(grpcgzip.Name)}} {
			Expect(packing.Check(ctx, &healthv1.HealthCheckRequest{Service: "shop"}, options...)).To(serving)
			Expect(packing.Check(ctx, &healthv1.HealthCheckRequest{Service: "bank"}, options...)).Error().To(failWith(codes.PermissionDenied))
		}
		watch := func(service string) (*healthv1.HealthCheckResponse, error) {
			scoped, cancel := context.WithCancel(metadata.AppendToOutgoingContext(ctx, "x-project-id", "shop"))
			defer cancel()
			return devca.Must(packing.Watch(scoped, &healthv1.HealthCheckRequest{Service: service})).Recv()
		}
		Expect(watch("shop")).To(serving)
		Expect(watch("bank")).Error().To(failWith(codes.PermissionDenied))
	})

	It("is refused where Envoy does not pass on its bytes", func(ctx SpecContext) {
		for setting, advice := range map[string]string{"{max_request_bytes: 4096}": "set pack_as_bytes", "null": "set with_request_body"} {
			Expect(client(setting).Check(ctx, &healthv1.HealthCheckRequest{Service: "shop"})).Error().To(failWith(codes.Internal))
			Eventually(keyway.Log).Should(ContainSubstring(advice))
		}
	})

	ask := func(host, path, contentType, body string, headers ...string) string {
		request := harness.Request{As: lab.User("alex"), Method: "POST", Host: host, Path: path, Headers: append(headers, "Content-Type: "+contentType, "X-Envoy-Auth-Partial-Body: false")}.CheckRequest()
		request.GetAttributes().GetRequest().GetHttp().RawBody = []byte(body)
		answer := devca.Must(keyway.Check(request))
		return fmt.Sprint(int(answer.GetDeniedResponse().GetStatus().GetCode()), " ", answer.GetDynamicMetadata().GetFields()["reason"].GetStringValue())
	}
	shop, bank := devca.Must(proto.Marshal(&healthv1.HealthCheckRequest{Service: "shop"})), devca.Must(proto.Marshal(&healthv1.HealthCheckRequest{Service: "bank"}))
	zipped := func(message []byte) []byte {
		var out bytes.Buffer
		zipper := gzip.NewWriter(&out)
		_, _ = zipper.Write(message)
		_ = zipper.Close()
		return out.Bytes()
	}
	const allowed, denied, unreadable = "0 allowed", "403 policy_denied", "400 policy_input"

	DescribeTable("never passes a deny rule unread", func(host, path, contentType, body, want string, headers ...string) {
		Expect(ask("localhost", check, "application/grpc", grpcFrame(0, shop))).To(Equal(allowed), "an answer that might be remembered wrongly")
		Expect(ask(host, path, contentType, body, headers...)).To(Equal(want))
	},
		Entry("when empty", "localhost", check, "application/grpc+proto", grpcFrame(0, nil), allowed),
		Entry("as gRPC-Web", "localhost", check, "application/grpc-web+proto", grpcFrame(0, bank), denied),
		Entry("with its field given twice", "localhost", check, "application/grpc", grpcFrame(0, slices.Concat(shop, bank)), denied),
		Entry("without descriptors, even in the plugin's dialect", "undescribed", check, "application/grpc", grpcFrame(0, bank), unreadable),
		Entry("of a method that is not described", "localhost", check+"2", "application/grpc", grpcFrame(0, shop), unreadable),
		Entry("of a stream", "localhost", "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", "application/grpc", grpcFrame(0, nil), unreadable),
		Entry("under another Content-Type", "localhost", check, "text/plain", grpcFrame(0, bank), unreadable),
		Entry("in another codec", "localhost", check, "application/grpc+json", grpcFrame(0, []byte(`{"service": "bank"}`)), unreadable),
		Entry("before a second one", "localhost", check, "application/grpc", grpcFrame(0, shop)+grpcFrame(0, bank), unreadable),
		Entry("in an unknown compression", "localhost", check, "application/grpc", grpcFrame(1, zipped(shop)), unreadable, "Grpc-Encoding: snappy"),
		Entry("in two gzip members", "localhost", check, "application/grpc", grpcFrame(1, slices.Concat(zipped(shop), zipped(bank))), unreadable, "Grpc-Encoding: gzip"),
		Entry("that unzips to too much", "localhost", check, "application/grpc", grpcFrame(1, zipped(bytes.Repeat(shop, 1<<20))), unreadable, "Grpc-Encoding: gzip"),
		Entry("when damaged", "localhost", check, "application/grpc", grpcFrame(0, bank[:3]), unreadable),
		Entry("when cut short", "localhost", check, "application/grpc", grpcFrame(0, bank)[:7], unreadable),
		Entry("when cut short for a policy that asks about that", "careful", check, "application/grpc", grpcFrame(0, bank)[:7], "413 policy_denied"),
	)

	It("gives a route a field by either of its names, and at its default", func() {
		for id, want := range map[int64]string{7: allowed, 8: denied, 0: denied} {
			body := grpcFrame(0, devca.Must(proto.Marshal(&channelzv1.GetServerRequest{ServerId: id})))
			Expect(ask("localhost", "/grpc.channelz.v1.Channelz/GetServer", "application/grpc", body)).To(Equal(want))
		}
	})

	DescribeTable("is checked against the routes at load", func(old, changed, message string) {
		Expect(lab.NewKeyway(strings.Replace(services, old, changed, 1)).Run("validate").Stderr).To(ContainSubstring(message))
	},
		Entry(nil, "body.service", "body.servce", `has no field "servce"; did you mean "service"`),
		Entry(nil, "Health/Watch", "Health/Wach", "does not describe /grpc.health.v1.Health/Wach"),
		Entry(nil, "proto_descriptor: api.pb,", "", "set policy.proto_descriptor"),
		Entry(nil, "api.pb", "closed.rego", "not a protobuf descriptor set"),
	)
})
