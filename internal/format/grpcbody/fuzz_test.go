package grpcbody_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/grpcbody"
)

func framed(flag byte, message []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{flag}, uint32(len(message))), message...)
}

func zipped(message []byte) []byte {
	var packed bytes.Buffer
	zipper := gzip.NewWriter(&packed)
	devca.Must(zipper.Write(message))
	devca.Must(0, zipper.Close())
	return packed.Bytes()
}

// FuzzDecode checks that a policy sees the message that a service's generated code does.
func FuzzDecode(f *testing.F) {
	// Between them, these have maps, oneofs, enums, lists and nested messages.
	requests := map[string]proto.Message{"Put": &structpb.Struct{}, "Pack": &anypb.Any{}, "Describe": &descriptorpb.DescriptorProto{}}
	service := &descriptorpb.ServiceDescriptorProto{Name: new("S")}
	own := &descriptorpb.FileDescriptorProto{Name: new("s.proto"), Service: []*descriptorpb.ServiceDescriptorProto{service}}
	set := &descriptorpb.FileDescriptorSet{File: []*descriptorpb.FileDescriptorProto{own}}
	for method, request := range requests {
		message := request.ProtoReflect().Descriptor()
		name := new("." + string(message.FullName()))
		service.Method = append(service.Method, &descriptorpb.MethodDescriptorProto{Name: &method, InputType: name, OutputType: name})
		own.Dependency, set.File = append(own.Dependency, message.ParentFile().Path()), append(set.File, protodesc.ToFileDescriptorProto(message.ParentFile()))
	}
	path := filepath.Join(f.TempDir(), "set.pb")
	devca.Must(0, os.WriteFile(path, devca.Must(proto.Marshal(set)), 0o600))
	descriptors := devca.Must(grpcbody.Load(path))

	for _, seed := range []proto.Message{
		devca.Must(structpb.NewStruct(map[string]any{"id": "7", "more": []any{1.5, nil, map[string]any{"a": true}}})),
		protodesc.ToDescriptorProto((&structpb.Value{}).ProtoReflect().Descriptor()),
	} {
		message := devca.Must(proto.Marshal(seed))
		f.Add(message)
		f.Add(framed(1, zipped(message)))
	}
	keyTwice := []byte("\n\x05\n\x01a\b\x00") // A map's entry, whose key is text and then a number.
	f.Add(keyTwice)
	f.Add(devca.Must(proto.Marshal(&anypb.Any{TypeUrl: "type.googleapis.com/google.protobuf.Struct", Value: keyTwice})))
	f.Fuzz(func(t *testing.T, sent []byte) {
		for method, request := range requests {
			for _, body := range [][]byte{sent, framed(0, sent)} {
				decoded, err := descriptors.Decode(grpcbody.Call{Path: "/S/" + method, ContentType: "application/grpc", Encoding: "gzip", Body: body})
				if err != nil {
					continue
				}
				message := body[5:]
				if !bytes.Equal(body, framed(body[0], message)) {
					t.Fatalf("%x is not one frame", body)
				} else if body[0] != 0 {
					message = devca.Must(io.ReadAll(devca.Must(gzip.NewReader(bytes.NewReader(message)))))
				}
				got, err := decoded.JSON()
				if err != nil || proto.Unmarshal(message, request) != nil {
					continue // The policy gets nothing, or the service refuses the call.
				}
				var want any
				decoder := json.NewDecoder(bytes.NewReader(devca.Must(protojson.Marshal(request))))
				decoder.UseNumber()
				if err := decoder.Decode(&want); err != nil || !reflect.DeepEqual(got, want) {
					t.Fatalf("%s: the policy sees %v, and the service %v (%v)", method, got, want, err)
				}
				if _, err := decoded.Fields(); err != nil {
					t.Fatalf("%s: %v has no fields: %v", method, got, err)
				}
			}
		}
	})
}
