package main

import (
	"fmt"
	"go/ast"
	"go/types"
	"strings"

	"github.com/keyway/keyway/internal/server/api"
	"github.com/keyway/keyway/internal/server/console"
)

// readRoutes lists each listener's methods and paths. The API's are those that it mounts, and the console's start.
func readRoutes(server []*ast.File) ([]string, error) {
	mounted, err := api.Routes()
	if err != nil {
		return nil, err
	}
	lines, err := adminRoutes(server)
	for _, route := range append(mounted, "GET "+console.Path) {
		lines = append(lines, "route api "+route)
	}
	return lines, err
}

// adminRoutes reads the patterns given to a ServeMux, and refuses one that it cannot read.
func adminRoutes(files []*ast.File) ([]string, error) {
	var lines []string
	for _, file := range files {
		for node := range ast.Preorder(file) {
			call, isCall := node.(*ast.CallExpr)
			if !isCall || len(call.Args) != 2 || !strings.HasSuffix(strings.TrimSuffix(types.ExprString(call.Fun), "Func"), ".Handle") {
				continue
			}
			pattern := textOf(call.Args[0])
			if pattern == "" {
				return nil, fmt.Errorf("the admin route %s is not a literal, so it cannot be recorded", types.ExprString(call.Args[0]))
			}
			lines = append(lines, "route admin "+pattern)
		}
	}
	return lines, nil
}
