package api

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/format/payload"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

const (
	evaluationPath      = "/access/v1/evaluation"
	evaluationsPath     = "/access/v1/evaluations"
	searchPath          = "/access/v1/search/"
	authzenMetadataPath = "/.well-known/authzen-configuration"

	requestIDHeader = "X-Request-ID"
	maxQuestionSize = 1 << 20
)

// Recorder logs and counts a decision that began at start.
type Recorder func(ctx context.Context, request *extauthz.Request, answer *decision.Reply, start time.Time)

// mountAuthZEN serves the OpenID AuthZEN Authorization API 1.0.
func (a *api) mountAuthZEN() {
	if a.AuthZEN == nil {
		return
	}
	post := func(path, rule string, h func(*questionCall) error) {
		a.mount(path, authzenErrors, methods{http.MethodPost: a.asking(a.rule(rule), h)})
	}
	post(evaluationPath, "authzen:evaluate", (*questionCall).evaluateOne)
	post(evaluationsPath, "authzen:evaluate", (*questionCall).evaluateMany)
	for _, sought := range []decision.Sought{decision.Subjects, decision.Resources, decision.Actions} {
		post(searchPath+string(sought), "authzen:search", func(c *questionCall) error { return c.search(sought) })
	}
	a.mount(authzenMetadataPath, authzenErrors, methods{http.MethodGet: a.showAuthZENMetadata})
	if prefix := a.pathPrefix(); prefix != "" {
		a.mount(authzenMetadataPath+prefix, authzenErrors, methods{http.MethodGet: a.showAuthZENMetadata})
	}
}

func (a *api) showAuthZENMetadata(c *call) error {
	c.echoRequestID()
	return reply(c, http.StatusOK, map[string]string{
		"policy_decision_point":       a.url,
		"access_evaluation_endpoint":  a.url + evaluationPath,
		"access_evaluations_endpoint": a.url + evaluationsPath,
		"search_subject_endpoint":     a.url + searchPath + string(decision.Subjects),
		"search_resource_endpoint":    a.url + searchPath + string(decision.Resources),
		"search_action_endpoint":      a.url + searchPath + string(decision.Actions),
	})
}

func (c *call) echoRequestID() {
	if id := c.header(requestIDHeader); id != "" {
		c.writer.Header().Set(requestIDHeader, id)
	}
}

// authzenErrors sends the message alone, as the specification asks.
func authzenErrors(c *call, refusal *statusError) error {
	c.echoRequestID()
	c.writer.Header().Set("Content-Type", "text/plain; charset=utf-8")
	c.writer.Header().Set("X-Content-Type-Options", "nosniff")
	c.writer.WriteHeader(refusal.status)
	_, err := io.WriteString(c.writer, refusal.message+"\n")
	return err
}

// questionCall is a call to the decision API, by an authenticated asker.
type questionCall struct {
	*call
	members jsonObject
	// rule says who may ask what. An asker who passes it with no target may ask anything.
	rule         *policy.Check
	asksAnything bool
}

func (a *api) asking(rule *policy.Check, h func(*questionCall) error) handler {
	return func(c *call) error {
		c.echoRequestID()
		// An AuthZEN client may have no way to send scope headers.
		if err := c.authenticateInUserProject(); err != nil {
			return err
		}
		members, err := c.jsonBody()
		if err == nil {
			err = h(&questionCall{call: c, members: members, rule: rule, asksAnything: c.authorize(rule, nil) == nil})
		}
		if reason.BadQuestion.Is(err) {
			return failure(http.StatusBadRequest, "%v", err)
		} else if refusal, ok := errors.AsType[*statusError](err); ok && refusal.status == http.StatusForbidden && len(c.identity.Roles) == 0 {
			refusal.message += " The asker has no scope, so none of its roles count: send X-Project-Id, X-Domain-Id or OpenStack-System-Scope: all, or use a scoped token."
		}
		return err
	}
}

func (c *call) authenticateInUserProject() error {
	return c.authenticateWith(func() error {
		subject, err := c.tokenlessSubject()
		if err != nil {
			return err
		}
		if subject.Ephemeral {
			c.ephemeral = &subject
		}
		return c.enterScope(subject, true)
	})
}

func (c *call) jsonBody() (jsonObject, error) {
	if payload.MediaType(c.header("Content-Type")) != "application/json" {
		return nil, reason.BadQuestion.Deny("send the request with Content-Type: application/json")
	}
	text, err := c.body(maxQuestionSize)
	if err != nil {
		return nil, err
	}
	decoded, err := payload.DecodeJSON(text)
	if err != nil {
		return nil, reason.BadQuestion.Deny("the body cannot be read: %v", err)
	}
	members, isObject := decoded.(policy.Properties)
	if !isObject {
		return nil, reason.BadQuestion.Deny("the body must be a JSON object")
	}
	return members, nil
}

func (c *questionCall) newQuestion() *decision.Question {
	return &decision.Question{AskerID: c.identity.User.ID, Ephemeral: c.ephemeral}
}

// mayAsk refuses a question whose scope is unsound, or that the asker has no right to have answered.
func (c *questionCall) mayAsk(q *decision.Question) error {
	scope, err := q.Scope()
	if err != nil || c.asksAnything {
		return err
	}
	if project, found := c.dir.Project(scope.ProjectID); found {
		scope.DomainID = project.DomainID
	}
	known := rego.Target{
		{Key: "target.user.id", Value: q.Subject.ID}, {Key: "target.project.id", Value: scope.ProjectID}, {Key: "target.domain.id", Value: scope.DomainID},
	}
	return c.authorize(c.rule, slices.DeleteFunc(known, func(field rego.Field) bool { return field.Value == "" }))
}

func isForbidden(err error) bool {
	refusal, ok := errors.AsType[*statusError](err)
	return ok && refusal.status == http.StatusForbidden
}

func (c *questionCall) record(answer *decision.Reply, start time.Time) {
	request := &extauthz.Request{Method: c.request.Method, Host: c.request.Host, Path: c.request.Pattern}
	for _, name := range []string{"x-request-id", "traceparent", "tracestate"} {
		request.Headers = append(request.Headers, extauthz.Header{Name: name, Value: c.header(name)})
	}
	c.Record(c.request.Context(), request, answer, start)
}
