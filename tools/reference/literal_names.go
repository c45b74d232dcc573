package main

import (
	"go/ast"
	"go/types"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

var keyInJSON = regexp.MustCompile(`^[{,]"(\w+)":`)

// logFields reads the decision log's keys off the code that appends them, since no type holds them.
func (s *source) logFields() (lines []string) {
	for _, file := range s.packages["internal/server/telemetry"] {
		for node := range ast.Preorder(file) {
			call, isCall := node.(*ast.CallExpr)
			if found := keyInJSON.FindStringSubmatch(textOf(node)); found != nil {
				lines = append(lines, "log "+found[1])
			} else if isCall && slices.Contains([]string{"appendField", "appendNumber", "appendKey"}, types.ExprString(call.Fun)) && textOf(call.Args[1]) != "" {
				lines = append(lines, "log "+textOf(call.Args[1]))
			}
		}
	}
	return lines
}

// marshalledKeys lists the keys of the public types that write their own JSON, which jsonKeys cannot see into.
func (s *source) marshalledKeys() (lines []string) {
	for _, folder := range publicPackages {
		for _, file := range s.packages[folder] {
			for _, declaration := range file.Decls {
				if method, isFunction := declaration.(*ast.FuncDecl); isFunction && method.Name.Name == "MarshalJSON" {
					for _, tag := range textsIn(method) {
						if key, _, _ := strings.Cut(reflect.StructTag(tag).Get("json"), ","); key != "" {
							lines = append(lines, "json "+folder+"."+typeList(method.Recv)+" "+key)
						}
					}
				}
			}
		}
	}
	return lines
}

// findingCodes lists the codes of `mesh check`.
func (s *source) findingCodes() (lines []string) {
	for _, file := range s.packages["internal/mesh"] {
		for node := range ast.Preorder(file) {
			if literal, isLiteral := node.(*ast.CompositeLit); isLiteral && literal.Type != nil && types.ExprString(literal.Type) == "code" {
				lines = append(lines, prefixed("finding", textsIn(literal))...)
			}
		}
	}
	return lines
}
