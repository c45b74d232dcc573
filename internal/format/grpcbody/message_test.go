package grpcbody_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/grpcbody"
)

func TestGRPCBody(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "grpcbody")
}

const shop = `name: "shop.proto" package: "shop" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"
message_type {name: "Order"
  field {name: "project_id" number: 1 type: TYPE_STRING label: LABEL_OPTIONAL}
  field {name: "due" number: 2 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" label: LABEL_OPTIONAL}}
service {name: "Orders"
  method {name: "Put" input_type: ".shop.Order" output_type: ".shop.Order"}
  method {name: "PutMany" input_type: ".shop.Order" output_type: ".shop.Order" client_streaming: true}}`

var descriptors *grpcbody.Descriptors

var _ = BeforeSuite(func() {
	set := &descriptorpb.FileDescriptorSet{File: []*descriptorpb.FileDescriptorProto{protodesc.ToFileDescriptorProto(timestamppb.File_google_protobuf_timestamp_proto), {}}}
	Expect(prototext.Unmarshal([]byte(shop), set.GetFile()[1])).To(Succeed())
	path := filepath.Join(GinkgoT().TempDir(), "shop.pb")
	Expect(os.WriteFile(path, devca.Must(proto.Marshal(set)), 0o600)).To(Succeed())
	descriptors = devca.Must(grpcbody.Load(path))
})

func field(number protowire.Number, value string) string {
	return string(protowire.AppendString(protowire.AppendTag(nil, number, protowire.BytesType), value))
}

func frame(flag byte, message string) string { return string(framed(flag, []byte(message))) }

func zip(message string) string { return string(zipped([]byte(message))) }

func put(body string, edits ...func(*grpcbody.Call)) grpcbody.Call {
	call := grpcbody.Call{Path: "/shop.Orders/Put", ContentType: "application/grpc", Encoding: "gzip", Body: []byte(body)}
	for _, edit := range edits {
		edit(&call)
	}
	return call
}

var order = field(1, "shop")

var _ = Describe("a call", func() {
	It("gives its message, compressed or not, and of a repeated field the last as a server does", func() {
		for _, body := range []string{frame(0, order), frame(1, zip(order)), frame(0, field(1, "bank")+order)} {
			message := devca.Must(descriptors.Decode(put(body)))
			Expect(message.JSON()).To(Equal(map[string]any{"projectId": "shop"}))
			Expect(message.Fields()).To(Equal(map[string]any{"projectId": "shop", "project_id": "shop"}))
		}
	})

	DescribeTable("is refused with", func(call grpcbody.Call, complaint string) {
		Expect(descriptors.Decode(call)).Error().To(MatchError(ContainSubstring(complaint)))
	},
		Entry("another codec", put(frame(0, order), func(c *grpcbody.Call) { c.ContentType += "+json" }), "Content-Type"),
		Entry("an unknown method", put(frame(0, order), func(c *grpcbody.Call) { c.Path += "All" }), "does not describe"),
		Entry("a stream", put(frame(0, order), func(c *grpcbody.Call) { c.Path += "Many" }), "takes a stream"),
		Entry("half a header", put("\x00\x00"), "cut short"),
		Entry("the start of its message", put(strings.TrimSuffix(frame(0, field(1, "bank")+order), order)), "cut short"),
		Entry("more after its message", put(frame(0, field(1, "bank"))+order), "more follows"),
		Entry("a message of another type", put(frame(0, "\xff")), "not a valid shop.Order"),
		Entry("an unknown flag", put(frame(2, zip(order))), "other than gzip"),
		Entry("another compression", put(frame(1, zip(order)), func(c *grpcbody.Call) { c.Encoding = "snappy" }), "other than gzip"),
		Entry("a gzip stream that is cut", put(frame(1, zip(order)[:len(zip(order))-1])), "not one gzip stream"),
		Entry("two gzip streams", put(frame(1, zip(order)+zip(field(1, "bank")))), "not one gzip stream"),
		// Five bytes of tag and length make it one more than the limit.
		Entry("a message over 4 MiB", put(frame(1, zip(field(1, strings.Repeat("a", 4<<20-4))))), "at most 4 MiB"),
	)

	It("is refused without descriptors, which then know no method", func() {
		var none *grpcbody.Descriptors
		Expect(none.Decode(put(frame(0, order)))).Error().To(MatchError(ContainSubstring("set policy.proto_descriptor")))
		Expect([]bool{none.HasMethod("/shop.Orders/Put"), descriptors.HasMethod("/shop.Orders/Put"), descriptors.HasMethod("/shop.Orders/Get")}).To(Equal([]bool{false, true, false}))
	})

	It("has no fields if one has no JSON form", func() {
		never := string(devca.Must(proto.Marshal(&timestamppb.Timestamp{Seconds: 1 << 60})))
		Expect(devca.Must(descriptors.Decode(put(frame(0, order+field(2, never))))).Fields()).Error().To(MatchError(ContainSubstring("no JSON form")))
	})
})
