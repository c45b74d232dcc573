package grpcbody

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/dynamicpb"
)

const (
	// frameHeader is a flag for compression, and four bytes of length.
	frameHeader = 5
	// maxUnzipped is what gRPC servers take by default.
	maxUnzipped = 4 << 20
	maxDepth    = 100
)

// IsGRPC reports whether a server might take a Content-Type for one of gRPC's.
func IsGRPC(contentType string) bool {
	const prefix = "application/grpc"
	return len(contentType) >= len(prefix) && strings.EqualFold(contentType[:len(prefix)], prefix)
}

// Call is a gRPC request with all of its body.
type Call struct {
	// Encoding is the grpc-encoding header.
	Path, ContentType, Encoding string
	Body                        []byte
}

// Message is a decoded request.
type Message struct {
	message proto.Message
	types   *dynamicpb.Types
}

// Decode returns the one message of a call. Its errors complete "… reads the body, but", and quote none of it.
func (d *Descriptors) Decode(call Call) (Message, error) {
	if d == nil {
		return Message{}, errors.New("it is a gRPC message; set policy.proto_descriptor to decode it")
	}
	method := d.methods[call.Path]
	switch binaryTypes := []string{"application/grpc", "application/grpc+proto", "application/grpc-web", "application/grpc-web+proto"}; {
	case !slices.Contains(binaryTypes, call.ContentType):
		return Message{}, errors.New("its Content-Type is not that of gRPC with binary protobuf")
	case method == nil:
		return Message{}, errors.New("policy.proto_descriptor does not describe its gRPC method")
	case method.IsStreamingClient():
		return Message{}, errStream(method)
	}
	encoded, err := unframe(call)
	if err != nil {
		return Message{}, err
	}
	message := dynamicpb.NewMessage(method.Input())
	options := proto.UnmarshalOptions{Resolver: d.types, RecursionLimit: maxDepth}
	if !succeeds(func() error { return options.Unmarshal(encoded, message) }) {
		return Message{}, fmt.Errorf("it is not a valid %s", method.Input().FullName())
	}
	return Message{message, d.types}, nil
}

// succeeds takes a panic for a failure. The library's decoder of dynamic messages has
// one for a map's entry whose key comes again with another wire type.
func succeeds(decode func() error) bool {
	defer func() { _ = recover() }()
	return decode() == nil
}

func messageLength(body []byte) int64 { return int64(binary.BigEndian.Uint32(body[1:])) }

// IsCut reports whether a body ends before its first message does.
func IsCut(body []byte) bool {
	return len(body) < frameHeader || messageLength(body) > int64(len(body)-frameHeader)
}

func unframe(call Call) ([]byte, error) {
	if IsCut(call.Body) {
		return nil, errors.New("its gRPC message is missing or cut short")
	}
	flag, encoded := call.Body[0], call.Body[frameHeader:]
	switch {
	case messageLength(call.Body) < int64(len(encoded)):
		return nil, errors.New("more follows its gRPC message")
	case flag == 0:
		return encoded, nil
	case flag != 1 || call.Encoding != "gzip":
		return nil, errors.New("its gRPC message is compressed with something other than gzip")
	}
	zipped := bytes.NewReader(encoded)
	unzipper, err := gzip.NewReader(zipped)
	if err == nil {
		unzipper.Multistream(false) // Servers differ on whether they read a second member.
		encoded, err = io.ReadAll(io.LimitReader(unzipper, maxUnzipped+1))
	}
	if err != nil || len(encoded) > maxUnzipped || zipped.Len() > 0 {
		return nil, fmt.Errorf("its gRPC message is not one gzip stream of at most %d MiB", maxUnzipped>>20)
	}
	return encoded, nil
}

// JSON returns the message in protobuf's JSON form, decoded with numbers as json.Number:
// names are in camelCase, 64-bit integers are strings, and fields at their default are left out.
func (m Message) JSON() (any, error) { return m.asJSON(protojson.MarshalOptions{}) }

// Fields is JSON with every field under both its JSON name and the one in the
// .proto file, and with the fields that are at their default.
func (m Message) Fields() (map[string]any, error) {
	fields, err := m.asJSON(protojson.MarshalOptions{EmitDefaultValues: true})
	if err != nil {
		return nil, err
	}
	declared, err := m.asJSON(protojson.MarshalOptions{EmitDefaultValues: true, UseProtoNames: true})
	members, _ := withKeysOf(fields, declared).(map[string]any)
	return members, err
}

func withKeysOf(value, other any) any {
	members, isObject := value.(map[string]any)
	others, _ := other.(map[string]any)
	if !isObject {
		return other
	}
	for key, member := range others {
		members[key] = withKeysOf(members[key], member)
	}
	return members
}

func (m Message) asJSON(options protojson.MarshalOptions) (value any, err error) {
	options.Resolver = m.types
	var text []byte
	// This is where the content of an Any is decoded.
	if !succeeds(func() error { text, err = options.Marshal(m.message); return err }) {
		return nil, errors.New("its gRPC message has no JSON form: it holds a time out of range, or an Any whose type policy.proto_descriptor lacks")
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	err = decoder.Decode(&value)
	return value, err
}
