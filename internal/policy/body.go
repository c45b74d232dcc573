package policy

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/reason"
)

const (
	jsonType      = "application/json"
	formType      = "application/x-www-form-urlencoded"
	multipartType = "multipart/form-data"

	// maxBodyDepth bounds the nesting of a JSON body.
	maxBodyDepth = 100
)

// bodyType returns which of the types that can be parsed a Content-Type names, or "".
func bodyType(contentType string) string {
	contentType = strings.ToLower(contentType)
	for _, known := range []string{jsonType, formType, multipartType} {
		if strings.Contains(contentType, known) {
			return known
		}
	}
	return ""
}

func isTruncated(request *extauthz.Request) bool {
	if request.Header("x-envoy-auth-partial-body") == "true" {
		return true
	}
	declared := request.Header("content-length")
	if declared == "" || bodyType(request.Header("content-type")) == "" {
		return false
	}
	length, err := strconv.Atoi(declared)
	return err != nil || length > len(request.Body)
}

func appendBodyKey(e *evaluation) {
	request := e.request()
	e.key = appendText(appendValue(e.key, isTruncated(request)), request.Header("content-type"))
	// One byte past the limit is enough to keep a large body out of the memo.
	body := request.Body[:min(len(request.Body), maxKeySize+1)]
	e.key = append(binary.AppendUvarint(e.key, uint64(len(body))), body...)
}

// parseBody gives null for a body that is empty, cut short or of another type.
func parseBody(e *evaluation) (ast.Value, error) {
	request := e.request()
	contentType := request.Header("content-type")
	var parsed any
	var err error
	switch kind := bodyType(contentType); {
	case len(request.Body) == 0 || isTruncated(request):
	case kind == formType:
		return parseQuery(string(request.Body))
	case kind == jsonType:
		parsed, err = parseJSON(request.Body)
	case kind == multipartType:
		parsed, err = parseMultipart(contentType, request.Body)
	}
	if err != nil {
		return nil, reason.PolicyInput.Deny("the policy reads the body, which cannot be parsed: %v", err)
	}
	return ast.InterfaceToValue(parsed)
}

// parseJSON refuses a repeated key, since the backend might take the other value.
func parseJSON(body []byte) (any, error) {
	if !json.Valid(body) {
		return nil, errors.New("it is not valid JSON")
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	return nextValue(decoder, 0)
}

func nextValue(decoder *json.Decoder, depth int) (any, error) {
	token, err := decoder.Token()
	if _, opens := token.(json.Delim); err != nil || !opens {
		return token, err
	} else if depth == maxBodyDepth {
		return nil, fmt.Errorf("it nests deeper than the limit of %d levels", maxBodyDepth)
	}
	values := []any{}
	for decoder.More() {
		value, err := nextValue(decoder, depth+1)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	if _, err := decoder.Token(); err != nil || token == json.Delim('[') {
		return values, err
	}
	members := make(object, len(values)/2)
	for i := 0; i < len(values); i += 2 {
		name, _ := values[i].(string)
		if _, repeated := members[name]; repeated {
			return nil, fmt.Errorf("it repeats the key %.40q", name)
		}
		members[name] = values[i+1]
	}
	return members, nil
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
			value, err = parseJSON(content)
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
