package policy

import (
	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/grpcbody"
	"github.com/keyway/keyway/internal/format/payload"
)

// withGRPC has a part that holds the body decode gRPC messages. One that cannot be
// decoded is refused, unless mayBeNull says that the policy will not take it for none.
func withGRPC(body part, descriptors *grpcbody.Descriptors, mayBeNull func(*extauthz.Request) bool) part {
	other := body
	body.appendKey = func(e *evaluation) {
		other.appendKey(e)
		isGRPC := payload.IsGRPC(e.request(), descriptors)
		if e.key = appendValue(e.key, isGRPC); isGRPC {
			e.key = appendText(appendText(appendValue(e.key, e.Request.BodyIsText()), e.Request.Path), e.Request.Header("grpc-encoding"))
		}
	}
	body.build = func(e *evaluation) (ast.Value, error) {
		if !payload.IsGRPC(e.request(), descriptors) {
			return other.build(e)
		}
		var decoded any
		message, err := payload.DecodeGRPC(e.Request, descriptors)
		if err == nil {
			decoded, err = message.JSON()
		}
		if err != nil && !mayBeNull(e.Request) {
			return nil, reason.PolicyInput.Deny("the policy reads the body, but %v", err)
		}
		return ast.InterfaceToValue(decoded)
	}
	return body
}

// isCutMessage reports whether a gRPC body ends within its message.
func isCutMessage(request *extauthz.Request) bool {
	return grpcbody.IsGRPC(request.Header("content-type")) && len(request.Body) > 0 && grpcbody.IsCut(request.Body)
}
