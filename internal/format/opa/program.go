// Package opa loads, compiles and evaluates Rego with Open Policy Agent. It
// knows nothing of oslo.policy or of what the input means.
package opa

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/storage/inmem"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/textfile"
)

// anyHost in Options.Hosts lets a policy reach every host.
const anyHost = "*"

// Options say what a policy may do.
type Options struct {
	// InputSchema is a decoded JSON Schema that references to input should fit, or nil. See [Program.SchemaMistakes].
	InputSchema map[string]any
	// Hosts are those that the network built-ins may reach, or "*" for all. With none, these do not compile.
	Hosts []string
	// Env names the environment variables in opa.runtime().env, or "*" for all.
	Env []string
	// Acyclic says that no rule refers to itself, which spares a check that takes
	// time in the square of a chain's length.
	Acyclic bool
}

func isNetworkBuiltin(name string) bool {
	return name == ast.HTTPSend.Name || name == ast.NetLookupIPAddr.Name
}

func (o Options) capabilities() *ast.Capabilities {
	capabilities := ast.CapabilitiesForThisVersion()
	capabilities.Builtins = append(capabilities.Builtins, unknownFactBuiltin)
	if !slices.Contains(o.Hosts, anyHost) {
		capabilities.AllowNet = append([]string{}, o.Hosts...) // Nil would allow every host.
	}
	if len(o.Hosts) == 0 {
		capabilities.Builtins = slices.DeleteFunc(capabilities.Builtins, func(b *ast.Builtin) bool { return isNetworkBuiltin(b.Name) })
	}
	return capabilities
}

// Program is compiled Rego with its data. It is safe for concurrent use.
type Program struct {
	compiler                   *ast.Compiler
	store                      storage.Store
	data                       map[string]any
	options                    Options
	runtime                    *ast.Term
	callsRuntime, callsUnknown bool
	caches                     *caches
	// misfits are the errors that only the input's schema brings about.
	misfits ast.Errors
}

// Compile checks the sources, leaving out their tests, and reports every mistake.
func Compile(sources *Sources, options Options) (*Program, error) {
	program := &Program{
		store: sources.newStore(), data: sources.data, options: options,
		runtime: options.runtime(), caches: newCaches(),
		callsRuntime: sources.calls(ast.OPARuntime), callsUnknown: sources.calls(unknownFactBuiltin),
	}
	ctx := context.Background()
	txn, err := program.store.NewTransaction(ctx)
	if err != nil {
		return nil, err
	}
	defer program.store.Abort(ctx, txn)

	compile := func(schemas *ast.SchemaSet) (failed bool) {
		program.compiler = ast.NewCompiler().WithCapabilities(options.capabilities()).SetErrorLimit(0).WithSchemas(schemas).
			WithPathConflictsCheck(storage.NonEmpty(ctx, program.store, txn))
		if options.Acyclic {
			program.compiler.WithSkipStages(ast.StageCheckRecursion)
		}
		program.compiler.Compile(sources.modules)
		return program.compiler.Failed()
	}
	if options.InputSchema != nil {
		schemas := ast.NewSchemaSet()
		schemas.Put(ast.SchemaRootRef, options.InputSchema)
		if !compile(schemas) {
			return program, nil
		}
		program.misfits = program.compiler.Errors
	}
	if compile(nil) {
		return nil, describeErrors(program.compiler.Errors)
	}
	return program, nil
}

func (s *Sources) newStore() storage.Store {
	return inmem.NewFromObjectWithOpts(maps.Clone(s.data), inmem.OptReturnASTValuesOnRead(true))
}

// describeErrors rewrites OPA's errors as one line each, with the fix where one is known.
func describeErrors(err error) error {
	found, isList := errors.AsType[ast.Errors](err)
	if !isList {
		return err
	}
	errs := make([]error, len(found))
	for i, problem := range found {
		errs[i] = positionOf(problem.Location).Errorf("%s%s", problem.Message, advice(problem))
	}
	return errors.Join(errs...)
}

func advice(problem *ast.Error) string {
	if name, undefined := strings.CutPrefix(problem.Message, "undefined function "); undefined && isNetworkBuiltin(name) {
		return "; network built-ins are off until policy.allow_network lists the hosts they may reach"
	}
	switch details := problem.Details.(type) {
	case nil:
		return ""
	case *ast.RefErrInvalidDetail:
		var known []string
		for _, key := range details.OneOf {
			if name, isText := key.(ast.String); isText {
				known = append(known, string(name))
			}
		}
		if name, isText := details.Ref[details.Pos].Value.(ast.String); isText && known != nil {
			if hint := suggest.Hint(string(name), known); hint != "" {
				return hint
			}
			return fmt.Sprintf("; %s has only %s", details.Ref[:details.Pos], strings.Join(known, ", "))
		}
	case *ast.ParserErrorDetail:
		return fmt.Sprintf(", at column %d of: %s", details.Idx+1, strings.TrimSpace(details.Line))
	}
	return " (" + strings.Join(strings.Fields(strings.Join(problem.Details.Lines(), "; ")), " ") + ")"
}

func positionOf(location *ast.Location) textfile.Position {
	if location == nil {
		return textfile.Position{}
	}
	return textfile.Position{File: location.File, Line: location.Row}
}

// DataRef returns the reference data.PATH.
func DataRef(path ...string) ast.Ref {
	ref := ast.Ref{ast.DefaultRootDocument}
	for _, name := range path {
		ref = append(ref, ast.StringTerm(name))
	}
	return ref
}

// ParseRef reads the name of a document: data.envoy.authz.allow, with or without data,
// or a path such as envoy/authz/allow, whose steps may hold dots.
func ParseRef(name string) (ast.Ref, error) {
	if !strings.Contains(name, "[") && (strings.Contains(name, "/") || !strings.Contains(name, ".")) {
		steps := strings.FieldsFunc(strings.TrimPrefix(strings.Trim(name, "/"), "data/"), func(r rune) bool { return r == '/' })
		return DataRef(steps...), nil
	}
	ref, err := ast.ParseRef("data." + strings.TrimPrefix(name, "data."))
	if strings.HasPrefix(name, "data[") {
		ref, err = ast.ParseRef(name)
	}
	if err != nil || !ref.IsGround() {
		return nil, fmt.Errorf("%q does not name a Rego rule; write it as data.envoy.authz.allow or envoy/authz/allow", name)
	}
	return ref, nil
}
