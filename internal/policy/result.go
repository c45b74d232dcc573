package policy

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/util"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/rego"
)

// readResult reads a decision as opa-envoy-plugin does: a boolean, or an object
// with "allowed". Undefined denies.
func readResult(value ast.Value, dialect config.Dialect) (Answer, error) {
	switch value := value.(type) {
	case nil:
		return Answer{}, nil
	case ast.Boolean:
		if value {
			return Answer{Verdict: rego.Allow}, nil
		}
		return Answer{}, nil
	case ast.Object:
		return readObject(value, dialect)
	}
	return Answer{}, fmt.Errorf(`it is of type %s; give a boolean, or an object with "allowed"`, ast.ValueName(value))
}

func readObject(object ast.Object, dialect config.Dialect) (Answer, error) {
	r := &resultReader{object: object, dialect: dialect}
	allowed, isBoolean := r.field("allowed").(ast.Boolean)
	if !isBoolean {
		return Answer{}, errors.New(`the object needs a boolean "allowed"`)
	}
	answer := Answer{Edits: &extauthz.Edits{Headers: r.headers("headers"), Metadata: r.metadata("dynamic_metadata")}}
	if allowed {
		answer.Verdict = rego.Allow
		answer.Edits.ResponseHeaders = r.headers("response_headers_to_add")
		answer.Edits.RemoveHeaders = r.list("request_headers_to_remove")
		answer.Edits.SetQuery = r.pairs("query_parameters_to_set", r.field("query_parameters_to_set"))
		answer.Edits.RemoveQuery = r.list("query_parameters_to_remove")
	} else {
		answer.Status = r.status("http_status")
		if body := r.field("body"); body != nil {
			answer.Edits.Body = r.text("body", body)
			answer.Edits.NoBody = answer.Edits.Body == ""
		}
	}
	if r.err != nil {
		return Answer{}, r.err
	}
	return answer, nil
}

// resultReader reads the fields of a result object, and keeps the first mistake.
type resultReader struct {
	object  ast.Object
	dialect config.Dialect
	err     error
}

func (r *resultReader) field(name string) ast.Value {
	if term := r.object.Get(ast.InternedTerm(name)); term != nil {
		return term.Value
	}
	return nil
}

func (r *resultReader) mistyped(field, want string, found ast.Value) {
	if r.err == nil {
		r.err = fmt.Errorf("%q has a value of type %s where it needs %s", field, ast.ValueName(found), want)
	}
}

func (r *resultReader) text(field string, value ast.Value) string {
	text, isText := value.(ast.String)
	if !isText {
		r.mistyped(field, "a string", value)
	}
	return strings.Clone(string(text)) // The memo must not keep the request alive.
}

// items lists the values of an array or set. Anything else is a list of one.
func items(value ast.Value) []ast.Value {
	var values []ast.Value
	if collection, isCollection := value.(interface{ Foreach(func(*ast.Term)) }); isCollection {
		collection.Foreach(func(item *ast.Term) { values = append(values, item.Value) })
	} else if value != nil {
		values = append(values, value)
	}
	return values
}

func (r *resultReader) list(field string) []string {
	value := r.field(field)
	if _, isText := value.(ast.String); isText && r.dialect == config.PluginDialect {
		r.mistyped(field, "a list", value)
	}
	var texts []string
	for _, item := range items(value) {
		texts = append(texts, r.text(field, item))
	}
	return texts
}

// headers reads an object of names and values, or a list of such objects.
func (r *resultReader) headers(field string) []extauthz.Header {
	var headers []extauthz.Header
	for _, item := range items(r.field(field)) {
		headers = append(headers, r.pairs(field, item)...)
	}
	return headers
}

// pairs reads an object whose values are strings or lists of strings.
func (r *resultReader) pairs(field string, value ast.Value) []extauthz.Header {
	object, isObject := value.(ast.Object)
	if !isObject {
		if value != nil {
			r.mistyped(field, "an object", value)
		}
		return nil
	}
	var pairs []extauthz.Header
	object.Foreach(func(name, values *ast.Term) {
		for _, item := range items(values.Value) {
			pairs = append(pairs, extauthz.Header{Name: r.text(field, name.Value), Value: r.text(field, item)})
		}
	})
	return pairs
}

func (r *resultReader) status(field string) int {
	value := r.field(field)
	if value == nil {
		return 0
	}
	number, _ := value.(ast.Number)
	status, _ := number.Int()
	if status < http.StatusOK || http.StatusText(status) == "" {
		r.mistyped(field, "a known HTTP status", value)
	}
	return status
}

func (r *resultReader) metadata(field string) *structpb.Struct {
	value := r.field(field)
	if value == nil {
		return nil
	}
	metadata := &structpb.Struct{}
	if plain, err := ast.JSON(value); err != nil || metadata.UnmarshalJSON(util.MustMarshalJSON(plain)) != nil {
		r.mistyped(field, "an object", value)
	}
	return metadata
}
