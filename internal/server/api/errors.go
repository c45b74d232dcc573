package api

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/keyway/keyway/internal/base/reason"
)

// statusError is a refusal whose message the caller may read.
type statusError struct {
	status  int
	message string
	// oauthCode is the error code at an OAuth endpoint, if not the one that the status implies.
	oauthCode string
	// cause is for the log alone.
	cause error
}

func (e *statusError) Error() string { return e.message }

// failure refuses a call with a message for the caller.
func failure(status int, format string, args ...any) *statusError {
	return &statusError{status: status, message: fmt.Sprintf(format, args...)}
}

func (e *statusError) because(cause error) *statusError {
	e.cause = cause
	return e
}

func (e *statusError) as(oauthCode string) *statusError {
	e.oauthCode = oauthCode
	return e
}

// errorStyle writes the body of a refusal.
type errorStyle func(c *call, refusal *statusError) error

func keystoneErrors(c *call, refusal *statusError) error {
	type details struct {
		Code    int    `json:"code"`
		Title   string `json:"title"`
		Message string `json:"message"`
	}
	return reply(c, refusal.status, map[string]details{"error": {refusal.status, http.StatusText(refusal.status), refusal.message}})
}

// oauthCodes are those of RFC 6749 section 5.2; Keystone calls the rest other_error.
var oauthCodes = map[int]string{
	http.StatusBadRequest:            "invalid_request",
	http.StatusRequestEntityTooLarge: "invalid_request",
	http.StatusUnauthorized:          "invalid_client",
	http.StatusForbidden:             "unauthorized_client",
	http.StatusServiceUnavailable:    "temporarily_unavailable",
}

func oauthErrors(c *call, refusal *statusError) error {
	code := cmp.Or(refusal.oauthCode, oauthCodes[refusal.status], "other_error")
	if refusal.status == http.StatusUnauthorized && refusal.cause != nil {
		refusal.message = "Client authentication failed."
	}
	return reply(c, refusal.status, map[string]string{"error": code, "error_description": refusal.message})
}

// fail answers an error. A denial's detail goes to the log and never to the
// caller, whom it could tell which users and projects exist.
func (c *call) fail(style errorStyle, err error) {
	refusal, ok := errors.AsType[*statusError](err)
	challenge := ""
	if !ok {
		denial := reason.Of(err)
		refusal, challenge = failure(denial.Code.Status, "%s", publicMessage(denial.Code)).because(err), denial.Challenge
	}
	if refusal.status == http.StatusUnauthorized {
		challenge = cmp.Or(challenge, fmt.Sprintf("Keystone uri=%q", c.url+"/v3"))
	}
	if challenge != "" {
		c.writer.Header().Set("WWW-Authenticate", challenge)
	}
	if refusal.cause != nil {
		c.logRefusal(refusal)
	}
	_ = style(c, refusal) // Maps of text and numbers always marshal.
}

func publicMessage(code *reason.Code) string {
	switch code.Status {
	case http.StatusBadRequest:
		return code.Cause
	case http.StatusUnauthorized:
		return "The request you have made requires authentication."
	case http.StatusForbidden:
		return "You are not authorized to perform the requested action."
	}
	return "The request cannot be served at the moment. Try again later."
}

// logRefusal gives the path's pattern, since a client may have put a token in the path itself.
func (c *call) logRefusal(refusal *statusError) {
	level := slog.LevelInfo
	if refusal.status >= http.StatusInternalServerError {
		level = slog.LevelWarn
	}
	denial := reason.Of(refusal.cause)
	c.Log.Log(c.request.Context(), level, "the API refused a request", "method", c.request.Method, "path", c.request.Pattern,
		"status", refusal.status, "reason", denial.Code.Name, "detail", denial.Detail, "from", c.request.RemoteAddr)
}
