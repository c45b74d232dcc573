package route

import (
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"strconv"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/oslo"
	"github.com/keyway/keyway/internal/reason"
	"github.com/keyway/keyway/internal/strictjson"
)

// object is a decoded JSON object.
type object = map[string]any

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
	}
	decoded, err := strictjson.Decode(req.Body)
	top, isObject := decoded.(object)
	if err == nil && !isObject {
		err = errors.New("it is not a JSON object")
	}
	return top, err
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

// bodyValue returns the scalar that keys lead to as oslo.policy prints it, or "".
func bodyValue(body object, keys []string) (string, error) {
	var at any = body
	for _, key := range keys {
		members, _ := at.(object)
		// Go and .NET services match keys without regard to case.
		for sent := range members {
			if sent != key && strings.EqualFold(sent, key) {
				return "", reason.UnreadableBody.Deny("the route reads the body's key %q, and the body has %q", key, sent)
			}
		}
		at = members[key]
	}
	switch at.(type) {
	case string, json.Number, bool:
		return oslo.Text(at), nil
	}
	return "", nil
}
