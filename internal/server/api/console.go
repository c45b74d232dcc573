package api

import (
	"errors"
	"net/http"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/policy"
)

// ConsoleGuard decides who may open the console.
type ConsoleGuard struct {
	api  *api
	rule *policy.Check
}

// NewConsoleGuard fails if the policy lacks the console's rule.
func NewConsoleGuard(parts Parts) (*ConsoleGuard, error) {
	a := &api{Parts: parts}
	guard := &ConsoleGuard{a, a.rule("console:view")}
	return guard, errors.Join(a.errs...)
}

// Admit returns the name of a certificate's user whom the rule allows, and the
// status 200. For anyone else it logs the cause, and returns the refusal's status.
func (g *ConsoleGuard) Admit(request *http.Request) (visitor string, status int) {
	// A browser sends no scope, and no header but the proxy's has a say.
	request = request.Clone(request.Context())
	request.Pattern = "/console/"
	request.Header = http.Header{"X-Forwarded-Client-Cert": request.Header.Values("X-Forwarded-Client-Cert"), "Openstack-System-Scope": {"all"}}
	c := &call{api: g.api, request: request, now: time.Now()}
	err := c.authenticate()
	if err == nil {
		err = c.authorize(g.rule, nil)
	}
	if err == nil {
		return c.identity.User.Name, http.StatusOK
	}
	refusal, ok := errors.AsType[*statusError](err)
	if !ok {
		refusal = &statusError{status: reason.Of(err).Code.Status, cause: err}
	}
	c.logRefusal(refusal)
	return "", refusal.status
}
