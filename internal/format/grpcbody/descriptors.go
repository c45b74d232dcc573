// Package grpcbody decodes the message of a gRPC request, given the service's descriptors.
package grpcbody

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/textfile"
)

// Descriptors are the methods of a descriptor set. Nil has none.
type Descriptors struct {
	methods map[string]protoreflect.MethodDescriptor // by path
	types   *dynamicpb.Types
}

// Load reads a FileDescriptorSet.
func Load(path string) (*Descriptors, error) {
	raw, err := textfile.ReadRaw(path)
	if err != nil {
		return nil, err
	}
	const advice = "make it with protoc --include_imports -o FILE, or buf build -o FILE"
	var set descriptorpb.FileDescriptorSet
	if proto.Unmarshal(raw, &set) != nil {
		return nil, fmt.Errorf("%s: not a protobuf descriptor set; %s", path, advice)
	}
	files, err := protodesc.NewFiles(&set)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; %s", path, err, advice)
	}
	d := &Descriptors{methods: map[string]protoreflect.MethodDescriptor{}, types: dynamicpb.NewTypes(files)}
	for file := range files.RangeFiles {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := range service.Methods().Len() {
				method := service.Methods().Get(j)
				d.methods[fmt.Sprintf("/%s/%s", service.FullName(), method.Name())] = method
			}
		}
	}
	if len(d.methods) == 0 {
		return nil, fmt.Errorf("%s: it describes no gRPC method; %s", path, advice)
	}
	return d, nil
}

// HasMethod reports whether a path, /package.Service/Method, is that of a method.
func (d *Descriptors) HasMethod(path string) bool { return d != nil && d.methods[path] != nil }

// CheckField refuses keys that lead to no single value in the request of a method. For
// /package.Service/*, it is enough that one of the service's methods has the value.
func (d *Descriptors) CheckField(path string, keys []string) error {
	if d == nil {
		return errors.New("a gRPC body is not JSON; set policy.proto_descriptor to read it")
	}
	err := fmt.Errorf("policy.proto_descriptor does not describe %s", path)
	for _, name := range slices.Sorted(maps.Keys(d.methods)) {
		if service, isAll := strings.CutSuffix(path, "*"); name != path && (!isAll || !strings.HasPrefix(name, service)) {
			continue
		}
		if method := d.methods[name]; method.IsStreamingClient() {
			err = errStream(method)
		} else if err = checkField(method.Input(), keys); err == nil {
			return nil
		}
	}
	return err
}

func checkField(message protoreflect.MessageDescriptor, keys []string) error {
	if message.ParentFile().Package() == "google.protobuf" {
		return nil // Its JSON form is not that of its fields.
	} else if len(keys) == 0 {
		return fmt.Errorf("%s is a message; name one of its fields", message.FullName())
	}
	var names []string
	for i := range message.Fields().Len() {
		switch field := message.Fields().Get(i); {
		case string(field.Name()) != keys[0] && field.JSONName() != keys[0]:
			names = append(names, string(field.Name()))
		case field.IsList(), field.Message() == nil && len(keys) > 1:
			return fmt.Errorf("%s holds no single value at %s", message.FullName(), strings.Join(keys, "."))
		case field.IsMap(), field.Message() == nil:
			return nil
		default:
			return checkField(field.Message(), keys[1:])
		}
	}
	return fmt.Errorf("%s has no field %q%s", message.FullName(), keys[0], suggest.Hint(keys[0], names))
}

func errStream(method protoreflect.MethodDescriptor) error {
	return fmt.Errorf("%s takes a stream, whose later messages no check sees", method.FullName())
}
