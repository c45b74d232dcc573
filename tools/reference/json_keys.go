package main

import (
	"cmp"
	"go/types"
	"reflect"
	"slices"
	"strings"
)

// jsonKeys lists, as "PATH KIND", the keys that encoding/json writes for a type that stands at path.
func jsonKeys(path string, t types.Type, within ...types.Type) []string {
	if slices.Contains(within, t) || hasMethod(t, "MarshalJSON") {
		return nil
	}
	within = append(within, t)
	switch t := t.Underlying().(type) {
	case *types.Pointer:
		return jsonKeys(path, t.Elem(), within...)
	case *types.Slice:
		return jsonKeys(path+"[]", t.Elem(), within...)
	case *types.Map:
		return jsonKeys(keyPath(path, "*"), t.Elem(), within...)
	case *types.Struct:
		var keys []string
		for _, member := range jsonMembers(t, map[string]bool{}) {
			keys = append(keys, jsonKey(keyPath(path, member.Name()), member.Type(), within...)...)
		}
		return keys
	}
	return nil
}

// jsonKey is jsonKeys with the key at path itself.
func jsonKey(path string, t types.Type, within ...types.Type) []string {
	return append(jsonKeys(path, t, within...), path+" "+jsonKind(t))
}

func keyPath(path, key string) string { return strings.TrimPrefix(path+"."+key, ".") }

// jsonMembers returns a struct's fields under their keys. Its own hide those of a struct that it embeds.
func jsonMembers(t *types.Struct, taken map[string]bool) (members []*types.Var) {
	var embedded []*types.Struct
	for i := range t.NumFields() {
		field := t.Field(i)
		tagged, _, _ := strings.Cut(reflect.StructTag(t.Tag(i)).Get("json"), ",")
		if inner, isStruct := pointee(field.Type()).Underlying().(*types.Struct); isStruct && field.Embedded() && tagged == "" {
			embedded = append(embedded, inner)
		} else if key := cmp.Or(tagged, field.Name()); field.Exported() && key != "-" && !taken[key] {
			taken[key], members = true, append(members, types.NewVar(field.Pos(), nil, key, field.Type()))
		}
	}
	for _, inner := range embedded {
		members = append(members, jsonMembers(inner, taken)...)
	}
	return members
}

func pointee(t types.Type) types.Type {
	if pointer, isPointer := t.Underlying().(*types.Pointer); isPointer {
		return pointer.Elem()
	}
	return t
}

func hasMethod(t types.Type, name string) bool { return types.NewMethodSet(t).Lookup(nil, name) != nil }

func jsonKind(t types.Type) string {
	t = pointee(t)
	if hasMethod(t, "MarshalText") {
		return "text"
	}
	switch inner := t.Underlying().(type) {
	case *types.Basic:
		switch {
		case inner.Info()&types.IsNumeric != 0:
			return "number"
		case inner.Info()&types.IsBoolean != 0:
			return "boolean"
		}
		return "text"
	case *types.Slice:
		if !types.Identical(inner.Elem(), types.Typ[types.Byte]) {
			return "list of " + jsonKind(inner.Elem())
		} else if !hasMethod(t, "MarshalJSON") {
			return "base64"
		}
	case *types.Map, *types.Struct:
		return "object"
	}
	return "JSON"
}
