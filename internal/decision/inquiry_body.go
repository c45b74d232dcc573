package decision

import (
	"context"
	"slices"
	"strconv"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

// emptyMessage is a gRPC frame of no length.
const emptyMessage = "\x00\x00\x00\x00\x00"

// eachAction fills in a body that the question leaves open, since the pass refuses to
// read one that it cannot see. For a route with actions it tries every one.
func (i inquiry) eachAction(ctx context.Context, request *extauthz.Request) Finding {
	switch e := i.endpoint; {
	case i.gaps&policy.NoBody == 0 || !e.mayReadBody:
		return i.run(ctx, request)
	case e.Route.Config.GRPC != "":
		return i.run(ctx, withBody(request, emptyMessage, "application/grpc"))
	case len(e.actions) == 0:
		return i.run(ctx, withBody(request, "", ""))
	}
	var best Finding
	var possible []string
	alike := true
	for n, action := range i.endpoint.actions {
		found := i.run(ctx, withBody(request, "{"+strconv.Quote(action)+":{}}", ""))
		alike = alike && (n == 0 || found.Rank() == best.Rank())
		if n == 0 || found.Rank() > best.Rank() {
			best = found
		}
		if found.Rank() > 1 {
			possible = append(possible, action)
		}
	}
	if !alike && len(possible) > 0 {
		best.Verdict, best.Actions, best.Open = rego.Unknown, possible, append(best.Open, "the action in the body")
	}
	return best
}

// withBody returns the request with a body that Envoy calls whole.
func withBody(request *extauthz.Request, body, contentType string) *extauthz.Request {
	changed := *request
	changed.Body = []byte(body)
	changed.Headers = slices.DeleteFunc(slices.Clone(request.Headers), func(h extauthz.Header) bool { return h.Name == "content-length" })
	changed.Headers = append(changed.Headers, extauthz.Header{Name: "x-envoy-auth-partial-body", Value: "false"})
	if contentType != "" && request.Header("content-type") == "" {
		changed.Headers = append(changed.Headers, extauthz.Header{Name: "content-type", Value: contentType})
	}
	return &changed
}
