package route

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/format/payload"
)

// object is a decoded JSON object.
type object = map[string]any

// parseBody returns the request's JSON object, which is empty if it has no body, or its gRPC message.
func (r *Route) parseBody(req *extauthz.Request) (object, error) {
	decode := decodeBody
	if r.takesMessage(req) {
		decode = r.decodeMessage
	}
	body, err := decode(req)
	if err != nil {
		return nil, reason.UnreadableBody.Deny("the route reads the body, but %v", err)
	}
	return body, nil
}

func decodeBody(req *extauthz.Request) (object, error) {
	if err := payload.Check(req); err != nil || len(req.Body) == 0 {
		return object{}, err
	}
	// Text that is valid JSON to us may be, say, a form to the service.
	if declared := req.Header("content-type"); declared != "" && !payload.IsJSON(declared) {
		return nil, errors.New("its Content-Type is not that of JSON")
	}
	decoded, err := payload.DecodeJSON(req.Body)
	top, isObject := decoded.(object)
	if err == nil && !isObject {
		err = errors.New("it is not a JSON object")
	}
	return top, err
}

// checkNotForm refuses JSON without a Content-Type, which Rack reads as a form, if that form has one of the keys.
func checkNotForm(req *extauthz.Request, keys ...string) error {
	if req.Header("content-type") != "" {
		return nil
	}
	text := string(req.Body)
	for _, key := range keys {
		if payload.MayHaveKey(text, key) {
			return reason.UnreadableBody.Deny("the route reads the body's key %q, which a service that takes the body for a form would find elsewhere in it; send Content-Type: application/json", key)
		}
	}
	return nil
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
