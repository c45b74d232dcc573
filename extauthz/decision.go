package extauthz

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"slices"
	"unicode/utf8"

	"github.com/keyway/keyway/internal/base/reason"
)

// Decider decides requests. It is called from many goroutines at once. A panic
// in it is answered with a denial.
type Decider interface {
	Decide(ctx context.Context, request *Request) Decision
}

// refusalObserver is a Decider that is also told of the checks that are refused
// without asking it, such as those of Envoy's network filter.
type refusalObserver interface {
	Refused(ctx context.Context, request *Request, cause error)
}

// Decision is the answer to a request. The zero value denies with 403.
type Decision struct {
	Allowed bool
	// Reason is a short stable code, for Envoy's dynamic metadata.
	Reason string
	// Identity is who the caller is, or nil for nobody. It becomes the headers
	// of an allowed request, and dynamic metadata in either case.
	Identity *IdentityHeaders
	// UserID names, in the dynamic metadata, a known user who got no Identity.
	UserID string
	// Shadow marks an allowed request that would have been denied for Reason.
	// Without an Identity it is sent on with X-Identity-Status: Invalid.
	Shadow bool

	// Status is the HTTP status of a denial; 0 means 403.
	Status int
	// Message replaces the message of a denial's body. The caller reads it.
	Message string
	// Challenge is the WWW-Authenticate header of a denial.
	Challenge string

	// ResponseHeaders reach the client whatever the verdict, in place of the backend's
	// own; only Vary is added to. HTTP mode cannot send them with an allow.
	ResponseHeaders []Header

	// Edits are further changes that a policy asks for, or nil.
	Edits *Edits
	// EditsIdentity lets Edits set the identity headers that Identity does not, and
	// where no caller is known, the identity's keys of the metadata.
	EditsIdentity bool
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
	return slices.Concat(own, d.editedHeaders())
}

func (d *Decision) identity() *IdentityHeaders {
	switch {
	case d.Identity != nil && d.Identity.packed != "":
		return d.Identity
	case d.Shadow:
		return unauthenticated
	}
	return nobody
}

func (d *Decision) status() int { return cmp.Or(d.Status, http.StatusForbidden) }

func (d *Decision) denialHeaders() []Header {
	var headers []Header
	if d.hasBody() && (d.Edits == nil || d.Edits.Body == "") {
		headers = append(headers, Header{"content-type", "application/json"})
	}
	if d.Challenge != "" {
		headers = append(headers, Header{"www-authenticate", d.Challenge})
	}
	return append(headers, d.ResponseHeaders...)
}

// The messages say nothing of the cause, which could tell a caller which users and projects exist.
var messages = map[int]string{
	http.StatusBadRequest:         "The request is malformed or ambiguous.",
	http.StatusUnauthorized:       "The request you have made requires authentication.",
	http.StatusForbidden:          "You are not authorized to perform the requested action.",
	http.StatusServiceUnavailable: "The request cannot be authorized at the moment. Try again later.",
}

// hasBody is false for the statuses at whose body an HTTP/2 client aborts.
func (d *Decision) hasBody() bool {
	return d.Status != http.StatusNoContent && d.Status != http.StatusResetContent && d.Status != http.StatusNotModified && (d.Edits == nil || !d.Edits.NoBody)
}

func (d *Decision) body() string {
	if !d.hasBody() {
		return ""
	}
	if d.Edits != nil && d.Edits.Body != "" {
		return d.Edits.Body
	}
	title := http.StatusText(d.status())
	message, _ := json.Marshal(cmp.Or(d.Message, messages[d.status()], title)) // A string always marshals.
	return fmt.Sprintf(`{"error":{"code":%d,"title":%q,"message":%s}}`, d.status(), title, message)
}

// Check says why Envoy could not parse or carry out the decision for this
// request, or returns nil. Both servers answer 503 in place of such a decision.
func (d Decision) Check(request *Request) error {
	switch {
	case !d.Allowed && (d.status() < http.StatusOK || http.StatusText(d.status()) == ""):
		return fmt.Errorf("%d is not a final HTTP status", d.Status)
	case !isHeaderValue(d.Challenge) || !utf8.ValidString(d.Reason) || !utf8.ValidString(d.UserID):
		return errors.New("its challenge, reason or user has a control character or is not UTF-8")
	}
	if d.ResponseHeaders != nil {
		if err := (&Edits{ResponseHeaders: d.ResponseHeaders}).check(d.Allowed, request.HTTPMode); err != nil {
			return err
		}
	}
	return d.Edits.check(d.Allowed, request.HTTPMode)
}

func refusal(code *reason.Code) Decision {
	return Decision{Status: code.Status, Reason: code.Name}
}

var (
	errMalformedCheck = reason.MalformedCheck.Deny("the check cannot be decoded, or has over %d bytes or %d headers", maxCheckSize, maxHeaders)
	errNotHTTP        = reason.NotHTTP.Deny("the check comes from Envoy's network filter, which closes the connection; ask keyway only on HTTP ports")
)

// refuse answers a check that the decider is not asked about.
func refuse(ctx context.Context, decider Decider, request *Request, denial *reason.Denial) Decision {
	if observer, observes := decider.(refusalObserver); observes {
		observer.Refused(ctx, request, denial)
	}
	return refusal(denial.Code)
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
	if err := decision.Check(request); err != nil {
		slog.ErrorContext(ctx, "a decision that Envoy could not carry out was replaced by a denial", "reason", decision.Reason, "error", err)
		return refusal(reason.InternalError)
	}
	return decision
}
