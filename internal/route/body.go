package route

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/oslo"
	"github.com/keyway/keyway/internal/reason"
)

// object is a JSON object, reduced to what a target can hold.
type object map[string]member

// member is a nested object, or a scalar as oslo.policy prints it. Null and
// lists have neither.
type member struct {
	text   string
	object object
}

// parseBody returns the request's JSON object, which is empty if it has no body.
func parseBody(req *extauthz.Request) (object, error) {
	body, err := decodeBody(req)
	if err != nil {
		return nil, reason.UnreadableBody.Deny("the route reads the body, but %v", err)
	}
	return body, nil
}

func decodeBody(req *extauthz.Request) (object, error) {
	// Envoy may call a body whole that it cut exactly at its limit, so the length counts too.
	length := req.Header("content-length")
	switch {
	case req.Header("x-envoy-auth-partial-body") == "true",
		length != "" && length != strconv.Itoa(len(req.Body)),
		len(req.Body) == 0 && req.Header("transfer-encoding") != "":
		return nil, fmt.Errorf("the proxy sent %d bytes, which is not all of it; set with_request_body and raise max_request_bytes", len(req.Body))
	case len(req.Body) == 0:
		return object{}, nil
	case !declaresJSON(req):
		return nil, errors.New("its Content-Type or Content-Encoding is not that of plain UTF-8 JSON")
	case !utf8.Valid(req.Body) || !json.Valid(req.Body): // Valid also bounds the depth of decodeValue.
		return nil, errors.New("it is not valid JSON")
	}
	decoder := json.NewDecoder(bytes.NewReader(req.Body))
	decoder.UseNumber()
	top, err := decodeValue(decoder)
	if err == nil && top.object == nil {
		err = errors.New("it is not a JSON object")
	}
	return top.object, err
}

// declaresJSON guards against text that is valid JSON to us and, say, a form to the service.
func declaresJSON(req *extauthz.Request) bool {
	if encoding := req.Header("content-encoding"); encoding != "" && encoding != "identity" {
		return false
	}
	declared := req.Header("content-type")
	if declared == "" {
		return true
	}
	media, parameters, err := mime.ParseMediaType(declared)
	charset := strings.ToLower(parameters["charset"])
	return err == nil && (media == "application/json" || strings.HasSuffix(media, "+json")) &&
		(charset == "" || charset == "utf-8" || charset == "utf8")
}

func decodeValue(decoder *json.Decoder) (member, error) {
	token, err := decoder.Token()
	switch token := token.(type) {
	case string, json.Number, bool:
		return member{text: oslo.Text(token)}, nil
	case json.Delim:
		return decodeContainer(decoder, token == '{')
	}
	return member{}, err
}

func decodeContainer(decoder *json.Decoder, isObject bool) (member, error) {
	var container member
	if isObject {
		container.object = object{}
	}
	for decoder.More() {
		key, err := decodeValue(decoder) // In a list this is the item, read only for its repeated keys.
		if err != nil {
			return member{}, err
		}
		if !isObject {
			continue
		}
		if _, repeated := container.object[key.text]; repeated {
			return member{}, fmt.Errorf("it repeats the key %.80q", key.text)
		}
		if container.object[key.text], err = decodeValue(decoder); err != nil {
			return member{}, err
		}
	}
	_, err := decoder.Token()
	return container, err
}

// text returns the scalar that keys lead to, or "".
func (o object) text(keys []string) (string, error) {
	at := member{object: o}
	for _, key := range keys {
		// Go and .NET services match keys without regard to case.
		for sent := range at.object {
			if sent != key && strings.EqualFold(sent, key) {
				return "", reason.UnreadableBody.Deny("the route reads the body's key %q, and the body has %q", key, sent)
			}
		}
		at = at.object[key]
	}
	return at.text, nil
}
