package policy

import (
	"encoding/binary"
	"regexp"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/payload"
)

const (
	jsonType      = "application/json"
	formType      = "application/x-www-form-urlencoded"
	multipartType = "multipart/form-data"
)

// bodyType returns which of the types that can be parsed a Content-Type names, or "".
func bodyType(contentType string) string {
	switch media := payload.MediaType(contentType); {
	case payload.IsJSON(contentType):
		return jsonType
	case media == formType, media == multipartType:
		return media
	}
	return ""
}

// pluginBodyType is bodyType, but finds a type anywhere in the header, as opa-envoy-plugin does.
func pluginBodyType(contentType string) string {
	for _, known := range []string{jsonType, formType, multipartType} {
		if strings.Contains(contentType, known) {
			return known
		}
	}
	return bodyType(contentType)
}

// truncatedBody is the plugin's flag, which ignores the length of a body that it would not parse.
func truncatedBody(request *extauthz.Request) bool {
	return isCutMessage(request) || isUnseen(request) && (pluginBodyType(request.Header("content-type")) != "" || request.Header("x-envoy-auth-partial-body") == "true")
}

func isUnseen(request *extauthz.Request) bool { return payload.StateOf(request) < payload.Absent }

func appendBodyKey(e *evaluation) {
	request := e.request()
	e.key = append(e.key, byte(payload.StateOf(request)))
	e.key = appendText(appendValue(e.key, payload.Check(request) == nil), request.Header("content-type"))
	// One byte past the limit is enough to keep a large body out of the memo.
	body := request.Body[:min(len(request.Body), maxKeySize+1)]
	e.key = append(binary.AppendUvarint(e.key, uint64(len(body))), body...)
}

// requireBody is parseBody, but refuses a body that a policy would take for none
// while the backend reads it.
func requireBody(e *evaluation) (ast.Value, error) {
	request := e.request()
	kind := bodyType(request.Header("content-type"))
	switch err := payload.Check(request); {
	case err != nil:
		return nil, reason.PolicyInput.Deny("the policy reads the body, but %v", err)
	case len(request.Body) > 0 && kind == "":
		return nil, reason.PolicyInput.Deny("the policy reads the body, whose Content-Type is not that of JSON or a form")
	case kind != jsonType && startOfObject.Match(request.Body):
		return nil, errMislabelledJSON
	}
	return parseBodyAs(kind, request)
}

var errMislabelledJSON = reason.PolicyInput.Deny("the policy reads the body, which looks like JSON but has another Content-Type")

var startOfObject = regexp.MustCompile(`^(\x{FEFF})?\s*(\[\s*)*\{\s*"`)

// mayStartObject is for a body that was cut, perhaps before its first key.
var mayStartObject = regexp.MustCompile(`^(\x{FEFF})?[\s\[]*(\{|$)`)

// buffered is as much of a body as Envoy sends. `explain` is given all of it.
func buffered(request *extauthz.Request) []byte {
	if limit := request.MaxBodyBytes; limit > 0 && len(request.Body) > limit {
		return request.Body[:limit]
	}
	return request.Body
}

// pluginBody is parseBody, but a body that keyway did not see is null only for
// a policy that reads truncated_body too. Nor is JSON null or a form under another type,
// which many services do not look at, unless the policy is in the plugin's dialect.
func pluginBody(readsTruncated bool, dialect config.Dialect) builder {
	return func(e *evaluation) (ast.Value, error) {
		request := e.request()
		kind := pluginBodyType(request.Header("content-type"))
		switch err := payload.Check(request); {
		case readsTruncated && truncatedBody(request):
		case err != nil && (kind != "" || payload.StateOf(request) == payload.NotSent):
			return nil, reason.PolicyInput.Deny("the policy reads the body, but %v", err)
		case kind != jsonType && dialect != config.PluginDialect && (startOfObject.Match(request.Body) || isUnseen(request) && mayStartObject.Match(buffered(request))):
			return nil, errMislabelledJSON
		}
		return parseBody(e)
	}
}

// parseBody gives null for a body that is empty, cut short or of another type.
func parseBody(e *evaluation) (ast.Value, error) {
	return parseBodyAs(pluginBodyType(e.request().Header("content-type")), e.Request)
}

func parseBodyAs(kind string, request *extauthz.Request) (ast.Value, error) {
	var parsed any
	var err error
	switch {
	case len(request.Body) == 0 || isUnseen(request):
	case kind == formType:
		return parseQuery(string(request.Body))
	case kind == jsonType:
		parsed, err = payload.DecodeJSON(request.Body)
	case kind == multipartType:
		parsed, err = parseMultipart(request.Header("content-type"), request.Body)
	}
	if err != nil {
		return nil, reason.PolicyInput.Deny("the policy reads the body, but %v", err)
	}
	value, err := ast.InterfaceToValue(parsed)
	if err != nil {
		return nil, reason.PolicyInput.Deny("the policy reads the body, but Rego cannot hold it: %v", err)
	}
	return value, nil
}
