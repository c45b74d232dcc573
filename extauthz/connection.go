package extauthz

import (
	"context"

	"github.com/keyway/keyway/internal/base/reason"
)

// connectionShadower is a Decider that may let a connection through in shadow
// mode. Any other check from Envoy's network filter is refused.
type connectionShadower interface {
	// ShadowsConnection gets a request that has only its peers.
	ShadowsConnection(ctx context.Context, request *Request) bool
}

func decideConnection(ctx context.Context, decider Decider, request *Request) Decision {
	if shadower, ok := decider.(connectionShadower); ok && shadower.ShadowsConnection(ctx, request) {
		return Decision{Allowed: true, Shadow: true, Reason: reason.NotHTTP.Name}
	}
	decision := refuse(ctx, decider, request, errNotHTTP)
	decision.Message = reason.NotHTTP.Cause + " " + reason.NotHTTP.Fix
	return decision
}
