package decision

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/mapping"
)

// stage is a step of the decision, named as Explain shows it.
type stage string

const (
	serviceStage     stage = "service"
	originStage      stage = "origin"
	routeStage       stage = "route"
	directoryStage   stage = "directory"
	certificateStage stage = "certificate"
	tokenStage       stage = "token"
	metadataStage    stage = "metadata"
	assertionStage   stage = "assertion"
	userStage        stage = "user"
	rolesStage       stage = "roles"
	policyStage      stage = "policy"
	headersStage     stage = "headers"
)

// Step is the result of one stage.
type Step struct {
	Stage string `json:"stage"`
	OK    bool   `json:"ok"`
	// Result is what the stage found or, if it failed, why and what to change.
	Result string   `json:"result"`
	Notes  []string `json:"notes,omitempty"`
}

// Explain is Decide, with the result of each stage up to the one that failed.
func (e *Engine) Explain(ctx context.Context, request *extauthz.Request, now time.Time) (Outcome, []Step) {
	return e.ExplainAs(ctx, request, now, nil)
}

func (p *pass) explain(ctx context.Context) (Outcome, []Step) {
	allowed, err := p.run(ctx)
	outcome := p.outcome(allowed, err)

	var steps []Step
	for _, s := range []stage{serviceStage, originStage, routeStage, directoryStage, certificateStage, tokenStage, metadataStage, assertionStage, userStage, rolesStage, policyStage, headersStage} {
		if s == p.stage && outcome.Code != allowed {
			return outcome, append(steps, Step{Stage: string(s), OK: outcome.Code == reason.Preflight, Result: outcome.Detail, Notes: p.failureNotes(outcome.Code)})
		}
		if result, notes := p.describe(s, allowed); result != "" {
			steps = append(steps, Step{Stage: string(s), OK: true, Result: result, Notes: notes})
		}
	}
	return outcome, steps
}

// describe returns what a stage that did not fail found, or "" if it had no part.
func (p *pass) describe(s stage, allowed *reason.Code) (result string, notes []string) {
	switch s {
	case serviceStage:
		return p.service.Name, nil
	case routeStage:
		if p.match.Route == nil {
			return "none matches, and the service is authenticate_only", nil
		}
		return fmt.Sprintf("%s (%s)", p.match.Route, p.match.Route.Config.Position), nil
	case directoryStage:
		if p.dir != nil {
			return fmt.Sprintf("revision %d", p.dir.Revision()), nil
		}
	case certificateStage:
		if p.peer != nil {
			return fmt.Sprintf("%s, issued by %s", p.peer.certificate.String(), p.peer.certificate.Issuer), nil
		}
	case tokenStage:
		return p.describeTokens()
	case assertionStage:
		return p.describeAssertion(), nil
	case metadataStage:
		if p.claimant != nil && (p.peer == nil || p.claimant != &p.peer.claimant) {
			return "verified by Envoy, issued by " + p.claimant.Issuer, nil
		}
	case userStage:
		return p.describeUser(), nil
	case rolesStage:
		return describeRoles(p.identity()), nil
	case policyStage:
		return allowed.Cause, p.trace
	case originStage, headersStage: // They show only when they fail.
	}
	return "", nil
}

func (p *pass) describeUser() string {
	var subject authn.Subject
	if id := p.identity(); id != nil {
		subject = authn.Subject{User: id.User, Domain: id.UserDomain}
	}
	if p.claimant != nil {
		subject, _ = p.claimant.Identify(p.dir) // It can only have failed if the scope headers failed first.
	}
	if subject.User.ID == "" {
		return ""
	}
	text := fmt.Sprintf("%s (id %s) of domain %s", subject.User.Name, subject.User.ID, subject.Domain.Name)
	if subject.Ephemeral {
		text += ", ephemeral, in groups " + strings.Join(subject.GroupIDs, ", ")
	}
	return text
}

func describeRoles(id *extauthz.Identity) string {
	switch {
	case id == nil:
		return ""
	case isUnscoped(id):
		return "none, because there is no scope"
	}
	return fmt.Sprintf("%s on %s", strings.Join(id.Roles, ", "), authn.DescribeScope(id))
}

func isUnscoped(id *extauthz.Identity) bool {
	return id != nil && id.Project.ID == "" && id.Domain.ID == "" && !id.System
}

// failureNotes adds what is too costly to work out for every denial.
func (p *pass) failureNotes(code *reason.Code) []string {
	switch {
	case code == reason.NoRoute:
		if closest := p.service.routes.Closest(p.request.Method, p.request.Path); closest != nil {
			return []string{fmt.Sprintf("the closest is %s (%s)", closest, closest.Config.Position), code.Fix}
		}
		return []string{code.Fix}
	case code == reason.UnknownProvider:
		return p.providerNotes()
	case p.stage == userStage && code == reason.NoMappingMatch:
		return attributeNotes(p.claimant.Attributes())
	case p.stage == policyStage && code != reason.PolicyDenied && isUnscoped(p.identity()):
		return append(p.trace, noScopeAdvice)
	}
	return p.trace
}

const noScopeAdvice = "the caller has no scope, and so no roles: send X-Project-Id, give the route a scope, set default_scope: user_project, or use a scoped token"

func (p *pass) providerNotes() []string {
	var issuers []string
	for provider := range p.dir.Providers() {
		if p.claimant != nil && provider.Issuer != "" && provider.ID != p.claimant.ProviderID {
			issuers = append(issuers, provider.Issuer)
		}
	}
	if len(issuers) == 0 {
		return nil
	}
	closest, _ := suggest.Closest(p.claimant.Issuer, issuers)
	return []string{fmt.Sprintf("the closest provider is that of %q; the parts of a name, their order and their case must all agree", closest)}
}

func attributeNotes(attributes mapping.Attributes) []string {
	var notes []string
	for _, name := range keys(attributes) {
		notes = append(notes, fmt.Sprintf("%s = %.200q", name, attributes[name]))
	}
	return notes
}

func describeCheck(ctx context.Context, c *check, question policy.Question) []string {
	var lines []string
	if len(question.Target) > 0 {
		fields := make([]string, len(question.Target))
		for i, field := range question.Target {
			fields[i] = fmt.Sprintf("%s=%q", field.Key, field.Value)
		}
		lines = append(lines, "target: "+strings.Join(fields, " "))
	}
	return append(lines, c.Explain(ctx, question)...)
}
