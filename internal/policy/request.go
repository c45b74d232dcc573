package policy

import (
	"net/url"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
)

// requestParts is input.request, and the input of opa-envoy-plugin beside it.
func requestParts() []part {
	split := func(path string) []string { return strings.Split(path, ".") }
	text := func(path string, read func(*extauthz.Request) string) part {
		return textPart(split(path), func(e *evaluation) (string, bool) {
			value := read(e.request())
			return value, value != ""
		})
	}
	parsed := func(path string, read func(*extauthz.Request) string, parse func(string) (ast.Value, error)) part {
		source := text(path, read)
		source.build = func(e *evaluation) (ast.Value, error) { return parse(read(e.request())) }
		return source
	}
	headers := func(path string) part {
		return pairsPart(split(path), header,
			func(e *evaluation) int { return len(e.request().Headers) },
			func(e *evaluation, i int) (string, string) {
				return e.Request.Headers[i].Name, e.Request.Headers[i].Value
			})
	}
	method := func(r *extauthz.Request) string { return r.Method }
	host := func(r *extauthz.Request) string { return r.Host }
	source := func(r *extauthz.Request) string { return r.SourcePrincipal }
	return []part{
		text("request.method", method),
		text("request.host", host),
		text("request.path", rawPath),
		parsed("request.query", rawQuery, parseQuery),
		headers("request.headers"),
		{path: split("request.body"), appendKey: appendBodyKey, build: parseBody},

		// The rest of attributes is decoded from the check, which these few spare.
		attributesPart(nil),
		text("attributes.request.http.method", method),
		text("attributes.request.http.host", host),
		text("attributes.request.http.path", func(r *extauthz.Request) string { return r.Path }),
		headers("attributes.request.http.headers"),
		text("attributes.source.principal", source),
		text("attributes.destination.principal", func(r *extauthz.Request) string { return r.DestinationPrincipal }),

		text("source_principal", source),
		parsed("parsed_path", rawPath, parsePath),
		parsed("parsed_query", rawQuery, parseQuery),
		{path: split("parsed_body"), appendKey: appendBodyKey, build: parseBody},
		{
			path:      split("truncated_body"),
			appendKey: func(e *evaluation) { e.key = appendValue(e.key, truncatedBody(e.request())) },
			build:     func(e *evaluation) (ast.Value, error) { return ast.Boolean(truncatedBody(e.request())), nil },
		},
		{
			path:      split("version"),
			appendKey: func(*evaluation) {},
			build: func(*evaluation) (ast.Value, error) {
				return ast.InterfaceToValue(object{"ext_authz": "v3", "encoding": "protojson"})
			},
		},
	}
}

func (e *evaluation) request() *extauthz.Request {
	if e.Request == nil {
		e.Request = &extauthz.Request{}
	}
	return e.Request
}

// header tells an empty header from an absent one.
func header(e *evaluation, name string) (string, bool) {
	value := e.request().Header(name)
	return value, value != "" || slices.ContainsFunc(e.Request.Headers, func(h extauthz.Header) bool { return h.Name == name })
}

func rawPath(r *extauthz.Request) string {
	path, _, _ := strings.Cut(r.Path, "?")
	return path
}

func rawQuery(r *extauthz.Request) string {
	_, query, _ := strings.Cut(r.Path, "?")
	return query
}

// parsePath does not use url.Parse, which would take the first segment of //a/b for a host.
func parsePath(raw string) (ast.Value, error) {
	path, err := url.PathUnescape(raw)
	if err != nil {
		return nil, reason.PolicyInput.Deny("the policy reads the path, which has a bad percent escape")
	}
	return ast.InterfaceToValue(strings.Split(strings.TrimLeft(path, "/"), "/"))
}

func parseQuery(raw string) (ast.Value, error) {
	values, err := url.ParseQuery(raw)
	if err != nil {
		return nil, reason.PolicyInput.Deny("the policy reads the query or form, which cannot be parsed: %v", err)
	}
	return pairsValue(values)
}

// parseSoundPairs leaves out the pairs of a query that cannot be parsed, as opa-envoy-plugin
// does. It is for a policy whose keys are checked one by one.
func parseSoundPairs(e *evaluation) (ast.Value, error) {
	values, _ := url.ParseQuery(rawQuery(e.request()))
	return pairsValue(values)
}

func pairsValue(values url.Values) (ast.Value, error) {
	parsed := make(object, len(values))
	for name, texts := range values {
		parsed[name] = texts
	}
	return ast.InterfaceToValue(parsed)
}
