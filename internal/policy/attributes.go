package policy

import (
	"encoding/base64"
	"slices"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	"github.com/open-policy-agent/opa/v1/ast"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/structpb"
)

// perRequestAttributes differ in every request, so an answer that reads them is not worth remembering.
var perRequestAttributes = [][]string{{"request", "time"}, {"request", "http", "id"}}

// attributesPart is what lies at a path within Envoy's AttributeContext.
func attributesPart(path []string) part {
	read := func(e *evaluation) (any, bool) {
		return messageAt(e.request().Proto().GetAttributes().ProtoReflect(), path)
	}
	found := part{
		path: append([]string{"attributes"}, path...),
		build: func(e *evaluation) (ast.Value, error) {
			if value, present := read(e); present {
				return ast.InterfaceToValue(value)
			}
			return nil, nil
		},
		member: func(name string) part { return attributesPart(append(slices.Clone(path), name)) },
	}
	if !slices.ContainsFunc(perRequestAttributes, func(unique []string) bool { return hasPrefix(unique, path) || hasPrefix(path, unique) }) {
		found.appendKey = func(e *evaluation) {
			value, present := read(e)
			e.key = appendValue(appendValue(e.key, present), value)
		}
	}
	return found
}

// inEitherForm fills the part for the body's text, or its bytes, where Envoy sent the other.
// A policy would take the body for empty.
func inEitherForm(sent part, asBytes bool) part {
	filled := sent
	filled.appendKey = appendBodyKey
	filled.build = func(e *evaluation) (ast.Value, error) {
		body := e.request().Body
		if value, err := sent.build(e); value != nil || err != nil || len(body) == 0 {
			return value, err
		} else if asBytes {
			return ast.String(base64.StdEncoding.EncodeToString(body)), nil
		}
		return ast.String(body), nil
	}
	return filled
}

// buildHeaderMap gives the headers as Envoy does with encode_raw_headers, also where it lacks that.
func buildHeaderMap(e *evaluation) (ast.Value, error) {
	var headers []*corev3.HeaderValue
	for _, header := range e.request().Headers {
		headers = append(headers, &corev3.HeaderValue{Key: header.Name, RawValue: []byte(header.Value)})
	}
	return ast.InterfaceToValue(messageValue((&corev3.HeaderMap{Headers: headers}).ProtoReflect()))
}

// messageAt converts only the part of a message that a path of JSON names leads to.
func messageAt(message protoreflect.Message, path []string) (any, bool) {
	value := any(nil)
	if _, isStruct := message.Interface().(*structpb.Struct); isStruct || len(path) == 0 {
		value = messageValue(message)
	} else if field := message.Descriptor().Fields().ByJSONName(path[0]); field == nil || !message.Has(field) {
		return nil, false
	} else if field.Message() != nil && !field.IsMap() && !field.IsList() {
		return messageAt(message.Get(field).Message(), path[1:])
	} else {
		value, path = fieldValue(field, message.Get(field)), path[1:]
	}
	for _, name := range path {
		members, _ := value.(object)
		var found bool
		if value, found = members[name]; !found {
			return nil, false
		}
	}
	return value, true
}

// messageValue converts as opa-envoy-plugin does, which is not quite protojson:
// times are {seconds, nanos}, and enums and 64-bit integers are numbers.
func messageValue(message protoreflect.Message) object {
	if free, isStruct := message.Interface().(*structpb.Struct); isStruct {
		return free.AsMap()
	}
	members := object{}
	message.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		members[field.JSONName()] = fieldValue(field, value)
		return true
	})
	return members
}

func fieldValue(field protoreflect.FieldDescriptor, value protoreflect.Value) any {
	switch {
	case field.IsMap():
		members := object{}
		value.Map().Range(func(key protoreflect.MapKey, member protoreflect.Value) bool {
			members[key.String()] = singleValue(member)
			return true
		})
		return members
	case field.IsList():
		items := make([]any, value.List().Len())
		for i := range items {
			items[i] = singleValue(value.List().Get(i))
		}
		return items
	}
	return singleValue(value)
}

func singleValue(value protoreflect.Value) any {
	switch value := value.Interface().(type) {
	case protoreflect.Message:
		return messageValue(value)
	case []byte:
		return base64.StdEncoding.EncodeToString(value)
	default:
		return value
	}
}
