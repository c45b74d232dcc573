package policy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/reason"
	"github.com/keyway/keyway/internal/strictjson"
)

const (
	jsonType      = "application/json"
	formType      = "application/x-www-form-urlencoded"
	multipartType = "multipart/form-data"
)

// bodyType returns which of the types that can be parsed a Content-Type names, or "".
func bodyType(contentType string) string {
	media, _, _ := strings.Cut(contentType, ";")
	switch media = strings.ToLower(strings.TrimSpace(media)); {
	case media == jsonType, strings.HasSuffix(media, "+json"):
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

// isTruncated reports whether the proxy sent less than the whole body.
func isTruncated(request *extauthz.Request) bool {
	if request.Header("x-envoy-auth-partial-body") == "true" {
		return true
	}
	declared := request.Header("content-length")
	if declared == "" {
		return len(request.Body) == 0 && request.Header("transfer-encoding") != ""
	}
	length, err := strconv.Atoi(declared)
	return err != nil || length > len(request.Body)
}

// truncatedBody is the plugin's flag, which ignores the length of a body that it would not parse.
func truncatedBody(request *extauthz.Request) bool {
	return isTruncated(request) && (pluginBodyType(request.Header("content-type")) != "" || request.Header("x-envoy-auth-partial-body") == "true")
}

func appendBodyKey(e *evaluation) {
	request := e.request()
	e.key = appendText(appendValue(e.key, isTruncated(request)), request.Header("content-type"))
	// One byte past the limit is enough to keep a large body out of the memo.
	body := request.Body[:min(len(request.Body), maxKeySize+1)]
	e.key = append(binary.AppendUvarint(e.key, uint64(len(body))), body...)
}

// requireBody is parseBody, but refuses a body that a policy would take for none
// while the backend reads it.
func requireBody(e *evaluation) (ast.Value, error) {
	request := e.request()
	kind := bodyType(request.Header("content-type"))
	switch {
	case isTruncated(request):
		return nil, reason.PolicyInput.Deny("the policy reads the body, but the proxy sent only %d bytes of it; set with_request_body and raise max_request_bytes", len(request.Body))
	case len(request.Body) > 0 && kind == "":
		return nil, reason.PolicyInput.Deny("the policy reads the body, whose Content-Type is not that of JSON or a form")
	}
	return parseBodyAs(kind, request)
}

// parseBody gives null for a body that is empty, cut short or of another type.
func parseBody(e *evaluation) (ast.Value, error) {
	return parseBodyAs(pluginBodyType(e.request().Header("content-type")), e.Request)
}

func parseBodyAs(kind string, request *extauthz.Request) (ast.Value, error) {
	var parsed any
	var err error
	switch {
	case len(request.Body) == 0 || isTruncated(request):
	case kind == formType:
		return parseQuery(string(request.Body))
	case kind == jsonType:
		parsed, err = strictjson.Decode(request.Body)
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

func parseMultipart(contentType string, body []byte) (any, error) {
	_, parameters, err := mime.ParseMediaType(contentType)
	if err != nil {
		return nil, err
	}
	fields := object{}
	for reader := multipart.NewReader(bytes.NewReader(body), parameters["boundary"]); ; {
		field, err := reader.NextPart()
		if err == io.EOF { //nolint:errorlint // A wrapped EOF means that the body was cut short.
			return fields, nil
		} else if err != nil {
			return nil, errors.New("it is not valid multipart/form-data")
		}
		content, err := io.ReadAll(field)
		value := any(string(content))
		if err == nil && bodyType(field.Header.Get("Content-Type")) == jsonType {
			value, err = strictjson.Decode(content)
		}
		if err != nil {
			return nil, err
		}
		if name := field.FormName(); name != "" {
			earlier, _ := fields[name].([]any)
			fields[name] = append(earlier, value)
		}
	}
}
