package policy

import (
	"errors"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/headername"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/payload"
)

// reach is what a decision does with the input.
type reach struct{ opa.Uses }

func (r reach) withWords(more []string) reach {
	r.Words = slices.Sorted(slices.Values(slices.Concat(r.Words, more)))
	return r
}

func (r reach) hasWord(text string) bool {
	_, found := slices.BinarySearch(r.Words, text)
	return found
}

// touches reports whether the value at a dotted path can affect the answer.
func (r reach) touches(path string) bool {
	return len(r.below(path, func(string) bool { return true })) > 0
}

// reads is touches for a policy that names the path, and does not merely pass on something that holds it.
func (r reach) reads(path string) bool { return len(r.below(path, r.hasWord)) > 0 }

// below returns the uses of the value at a dotted path, relative to it. Where a
// use does not spell out a step, mayBe says whether the policy can take that step.
func (r reach) below(path string, mayBe func(step string) bool) (found []opa.Use) {
	steps := strings.Split(path, ".")
	for _, use := range r.Places {
		leads := len(use.Path) >= len(steps) || use.Extent != opa.Named
		for i := 0; leads && i < len(steps); i++ {
			if i >= len(use.Path) || use.Path[i] == opa.SomeKey || use.Path[i] == opa.EveryKey {
				leads = mayBe(steps[i])
			} else {
				leads = use.Path[i] == steps[i]
			}
		}
		use.Path = use.Path[min(len(steps), len(use.Path)):]
		if leads && !slices.ContainsFunc(found, func(u opa.Use) bool { return u.Extent == use.Extent && slices.Equal(u.Path, use.Path) }) {
			found = append(found, use)
		}
	}
	return found
}

// namesEveryKey reports whether the decision looks into the object at a path only by keys that it spells out.
func (r reach) namesEveryKey(path string) bool {
	return !slices.ContainsFunc(r.below(path, func(string) bool { return true }), func(use opa.Use) bool {
		if len(use.Path) == 0 {
			return use.Extent != opa.Named
		}
		return use.Path[0] == opa.SomeKey || use.Path[0] == opa.EveryKey
	})
}

// guard drops the parts that may refuse a request and that the decision never
// looks at, and has those that it names refuse what a service may read otherwise.
func (r reach) guard(parts input, set *Set) input {
	var kept input
	for _, p := range parts {
		path := strings.Join(p.path, ".")
		switch path {
		case "request.query", "parsed_query", "request.body", "parsed_body":
			if !r.touches(path) {
				continue
			}
		}
		keys := newKeyCheck(r.below(path, r.hasWord), r.Words)
		switch passesRequest := func(use opa.Use) bool { return use.Extent != opa.Named && slices.Equal(use.Path, []string{"request"}) }; {
		case path == "request.query", path == "parsed_query":
			if set.settings.Dialect == config.PluginDialect && r.namesEveryKey(path) {
				p.build = parseSoundPairs
			}
			p.build = then(p.build, keys.inQuery)
		case path == headerMap:
			p = part{path: p.path, steps: p.steps, build: buildHeaderMap}
		case path == bodyText, path == bodyBytes:
			p = inEitherForm(p, path == bodyBytes)
			p.build = then(p.build, keys.inRawBody)
		case path == "request.body" && (r.reads(path) || slices.ContainsFunc(r.Places, passesRequest)):
			p.build = then(requireBody, keys.inBody)
			p = withGRPC(p, set.descriptors, func(*extauthz.Request) bool { return false })
			p.build = nullIfUnread(p.build, func(request *extauthz.Request, _ error) bool { return payload.StateOf(request) == payload.NotSent })
		case path == "parsed_body" && r.reads(path):
			readsTruncated := r.reads("truncated_body")
			p.build = then(pluginBody(readsTruncated, set.settings.Dialect), keys.inBody)
			p = withGRPC(p, set.descriptors, func(request *extauthz.Request) bool { return readsTruncated && truncatedBody(request) })
			p.build = nullIfUnread(p.build, func(request *extauthz.Request, err error) bool {
				return isUnseen(request) || payload.IsGRPC(request, set.descriptors) || errors.Is(err, errMislabelledJSON)
			})
		case path == "request.body", path == "parsed_body":
			p = withGRPC(p, set.descriptors, func(*extauthz.Request) bool { return true })
		}
		kept = append(kept, p)
	}
	return kept
}

type builder = func(*evaluation) (ast.Value, error)

func then(build builder, check func(*extauthz.Request, ast.Value) error) builder {
	return func(e *evaluation) (ast.Value, error) {
		value, err := build(e)
		if err == nil {
			err = check(e.request(), value)
		}
		return value, err
	}
}

// Envoy sends the body in one of the first two, the second with pack_as_bytes, and the third only with encode_raw_headers.
const (
	bodyText  = "attributes.request.http.body"
	bodyBytes = "attributes.request.http.rawBody"
	headerMap = "attributes.request.http.headerMap"
)

// optionalForms lists those of the three that the decision names, so that each gets a part of its own.
func (r reach) optionalForms() (paths [][]string) {
	for _, path := range []string{bodyText, bodyBytes, headerMap} {
		if len(r.below(path, func(string) bool { return false })) > 0 {
			paths = append(paths, strings.Split(path, "."))
		}
	}
	return paths
}

// readsRawBody reports whether the decision reads the body's text with no regard to whether it is whole.
func (r reach) readsRawBody() bool {
	return (r.reads(bodyText) || r.reads(bodyBytes)) && !r.reads("truncated_body")
}

// grpcOnly is what only a check over gRPC tells, besides some headers.
var grpcOnly = []string{
	"source_principal", "attributes.source", "attributes.destination", "attributes.contextExtensions",
	"attributes.metadataContext", "attributes.routeMetadataContext", "attributes.tlsSession", "attributes.request.time",
	"attributes.request.http.id", "attributes.request.http.scheme", "attributes.request.http.protocol", headerMap,
}

// hiddenInHTTPMode returns a path that the decision reads and HTTP mode cannot fill, or "".
func (r reach) hiddenInHTTPMode() string {
	paths := slices.Clone(grpcOnly)
	names := slices.Clone(r.Words)
	for _, use := range r.Places {
		names = append(names, use.Path...)
	}
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return !headername.HiddenInHTTPMode(name) }) {
		paths = append(paths, "request.headers."+name, "attributes.request.http.headers."+name)
	}
	if at := slices.IndexFunc(paths, r.reads); at >= 0 {
		return "input." + paths[at]
	}
	return ""
}
