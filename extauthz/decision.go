package extauthz

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"slices"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/keyway/keyway/internal/base/reason"
)

// Decider decides requests. It is called from many goroutines at once. A panic
// in it is answered with a denial.
type Decider interface {
	Decide(ctx context.Context, request *Request) Decision
}

// Decision is the answer to a request. The zero value denies with 403.
type Decision struct {
	Allowed bool
	// Reason is a short stable code, for Envoy's dynamic metadata.
	Reason string
	// Identity is who the caller is, or nil for nobody. It becomes the headers
	// of an allowed request, and dynamic metadata in either case.
	Identity *IdentityHeaders
	// Shadow marks an allowed request that would have been denied for Reason.
	// Without an Identity it is sent on with X-Identity-Status: Invalid.
	Shadow bool

	// Status is the HTTP status of a denial; 0 means 403.
	Status int
	// Message replaces the message of a denial's body. The caller reads it.
	Message string
	// Challenge is the WWW-Authenticate header of a denial.
	Challenge string

	// Edits are further changes that a policy asks for, or nil.
	Edits *Edits
}

// Edits are changes to a request and its response. Any that names an identity
// header is dropped, and one that is not valid HTTP turns the decision into a 503.
type Edits struct {
	// Headers are set on an allowed request, or sent with a denial.
	Headers []Header
	// Body replaces the body of a denial.
	Body string
	// Metadata is added to the dynamic metadata. It cannot replace the reason or the identity.
	Metadata *structpb.Struct

	// The rest apply to an allowed request; HTTP mode can do only the first.
	RemoveHeaders   []string
	ResponseHeaders []Header
	SetQuery        []Header
	RemoveQuery     []string
}

// Headers returns the headers that are set on the request if it is allowed, or
// sent to the client if it is denied.
func (d Decision) Headers() []Header {
	var own []Header
	if d.Allowed {
		own, _ = d.identity().lists()
	} else {
		own = d.denialHeaders()
	}
	return slices.Concat(own, d.Edits.headers(d.Allowed))
}

func (d *Decision) identity() *IdentityHeaders {
	switch {
	case d.Identity != nil && d.Identity.allowWire != nil:
		return d.Identity
	case d.Shadow:
		return unauthenticated
	}
	return nobody
}

func (d *Decision) status() int { return cmp.Or(d.Status, http.StatusForbidden) }

func (d *Decision) denialHeaders() []Header {
	var headers []Header
	if d.Edits == nil || d.Edits.Body == "" {
		headers = append(headers, Header{"content-type", "application/json"})
	}
	if d.Challenge != "" {
		headers = append(headers, Header{"www-authenticate", d.Challenge})
	}
	return headers
}

// The messages say nothing of the cause, which could tell a caller which users and projects exist.
var messages = map[int]string{
	http.StatusBadRequest:         "The request is malformed or ambiguous.",
	http.StatusUnauthorized:       "The request you have made requires authentication.",
	http.StatusForbidden:          "You are not authorized to perform the requested action.",
	http.StatusServiceUnavailable: "The request cannot be authorized at the moment. Try again later.",
}

func (d *Decision) body() string {
	if d.Edits != nil && d.Edits.Body != "" {
		return d.Edits.Body
	}
	title := http.StatusText(d.status())
	message, _ := json.Marshal(cmp.Or(d.Message, messages[d.status()], title)) // A string always marshals.
	return fmt.Sprintf(`{"error":{"code":%d,"title":%q,"message":%s}}`, d.status(), title, message)
}

func (e *Edits) headers(allowed bool) []Header {
	if e == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(e.Headers), func(h Header) bool { return allowed && isIdentityHeader(h.Name) })
}

func (e *Edits) removals() []string {
	if e == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(e.RemoveHeaders), isIdentityHeader)
}

func (e *Edits) valid() bool {
	if e == nil {
		return true
	}
	invalidName := func(name string) bool { return !httpguts.ValidHeaderFieldName(name) }
	invalidHeader := func(h Header) bool { return invalidName(h.Name) && h.Name != ":path" || !isHeaderValue(h.Value) }
	invalidParameter := func(h Header) bool { return !isHeaderValue(h.Name) || !isHeaderValue(h.Value) }
	_, err := proto.Marshal(e.Metadata)
	return err == nil && utf8.ValidString(e.Body) &&
		!slices.ContainsFunc(e.Headers, invalidHeader) && !slices.ContainsFunc(e.ResponseHeaders, invalidHeader) &&
		!slices.ContainsFunc(e.RemoveHeaders, invalidName) && !slices.ContainsFunc(e.SetQuery, invalidParameter) &&
		!slices.ContainsFunc(e.RemoveQuery, func(name string) bool { return !isHeaderValue(name) })
}

func isHeaderValue(text string) bool {
	return utf8.ValidString(text) && httpguts.ValidHeaderFieldValue(text)
}

func refusal(code *reason.Code) Decision {
	return Decision{Status: code.Status, Reason: code.Name}
}

// decide returns a decision that is safe to encode, whatever the decider does.
func decide(ctx context.Context, decider Decider, request *Request) (decision Decision) {
	defer func() {
		if cause := recover(); cause != nil {
			slog.ErrorContext(ctx, "a check panicked and was denied", "panic", cause, "stack", string(debug.Stack()))
			decision = refusal(reason.InternalError)
		}
	}()
	decision = decider.Decide(ctx, request)
	knownStatus := decision.Allowed || decision.status() >= http.StatusOK && http.StatusText(decision.status()) != ""
	if !knownStatus || !isHeaderValue(decision.Challenge) || !utf8.ValidString(decision.Reason) || !decision.Edits.valid() {
		slog.ErrorContext(ctx, "a decision held a status or header that is not valid HTTP, and was replaced by a denial", "reason", decision.Reason)
		return refusal(reason.InternalError)
	}
	return decision
}
