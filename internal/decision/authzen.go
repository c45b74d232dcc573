package decision

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

// userType is the only type of subject.
const userType = "user"

// AuthZEN answers applications' questions with the last stages of the pass: user, roles, policy.
type AuthZEN struct {
	service      *service
	decision     *policy.AccessDecision // nil where an action names a rule
	adminProject config.AdminProject
	ageLimit     *authn.AgeLimit
}

// askedService is the one that api.authzen names, else the only one, else "".
func askedService(settings *config.AuthZEN, services map[string]*service) string {
	if settings.Service == "" && len(services) == 1 {
		return keys(services)[0]
	}
	return settings.Service
}

func serviceOfAPI(api *config.API, services map[string]*service) *service {
	if api == nil || api.AuthZEN == nil {
		return nil
	}
	return services[askedService(api.AuthZEN, services)]
}

// NewAuthZEN prepares the answers of api.authzen. It returns nil for nil settings.
func (e *Engine) NewAuthZEN(settings *config.AuthZEN) (*AuthZEN, error) {
	if settings == nil {
		return nil, nil
	}
	name, names := askedService(settings, e.services.byName), keys(e.services.byName)
	a := &AuthZEN{service: e.services.byName[name], adminProject: e.adminProject, ageLimit: e.tokens.AgeLimit}
	var err error
	switch {
	case name == "":
		return nil, settings.Position.Errorf("api.authzen needs service, the name of the one in services whose policy answers")
	case a.service == nil:
		return nil, settings.Position.Errorf("api.authzen.service is %q, which is not in services%s", name, suggest.Hint(name, names))
	case settings.Decision != "":
		a.decision, err = a.service.policy.AccessDecision(settings.Decision)
	case len(a.service.policy.RuleNames()) == 0:
		err = errors.New("it has no rules to ask; set its policy.file, or name a Rego rule in api.authzen.decision")
	}
	if err != nil {
		return nil, settings.Position.Errorf("api.authzen: service %q: %w", name, err)
	}
	return a, nil
}

// Question is an application's question, with who asked it.
type Question struct {
	policy.AccessRequest
	AskerID string
	// Ephemeral is the asker if only a mapping knows it, so that it can ask about itself.
	Ephemeral *authn.Subject
}

// Scope is the one that the context names, else the resource's project, else none.
func (q *Question) Scope() (directory.Scope, error) {
	var err error
	read := func(place string, from policy.Properties, key string) string {
		text, _ := policy.ScalarText(from[key])
		if text == "" && from[key] != nil {
			err = reason.BadQuestion.Deny("%s.%s must be a string that is not empty", place, key)
		}
		return text
	}
	system := read("context", q.Context, "system_scope")
	scope := directory.Scope{ProjectID: read("context", q.Context, "project_id"), DomainID: read("context", q.Context, "domain_id"), System: system != ""}
	switch {
	case scope == directory.Scope{}:
		scope.ProjectID = read("resource.properties", q.Resource.Properties, "project_id")
	case scope.System && system != "all":
		err = reason.BadQuestion.Deny("context.system_scope is %.40q, but its only value is all", system)
	case scope.ProjectID != "" && scope.DomainID != "", scope.System && scope.ProjectID+scope.DomainID != "":
		err = reason.BadQuestion.Deny("context has more than one of project_id, domain_id and system_scope; send one")
	}
	if err != nil {
		return directory.Scope{}, err
	}
	return scope, nil
}

// Reply is the outcome of a Question. Its Caller is the subject, and nil unless the policy was reached.
type Reply struct {
	Outcome
	Question *Question
	// Missing are the keys for want of which the answer is unknown.
	Missing []string
}

// Evaluate answers a question. Unknown denies whatever on_unknown says, and shadow
// does not count, since nobody is left to decide after the application.
func (a *AuthZEN) Evaluate(ctx context.Context, dir *directory.Snapshot, q *Question) Reply {
	reply := Reply{Question: q}
	err := a.evaluate(ctx, dir, q, &reply)
	a.conclude(&reply.Outcome, dir, reason.Allowed, err)
	return reply
}

// Report describes a search, or with an error a question that could not be put to the policy.
func (a *AuthZEN) Report(dir *directory.Snapshot, q *Question, err error) Reply {
	reply := Reply{Question: q}
	a.conclude(&reply.Outcome, dir, reason.Searched, err)
	return reply
}

func (a *AuthZEN) conclude(o *Outcome, dir *directory.Snapshot, allowed *reason.Code, err error) {
	o.Service, o.PolicyHash, o.BundleRevision, o.Revision = a.service.Name, a.service.policyHash, a.service.bundleRevision, dir.Revision()
	if err != nil {
		o.deny(reason.Of(err))
	} else {
		o.Code, o.Allowed, o.Reason = allowed, true, allowed.Name
	}
}

func (a *AuthZEN) evaluate(ctx context.Context, dir *directory.Snapshot, q *Question, reply *Reply) error {
	target, err := q.Resource.Target()
	if err != nil {
		return err
	}
	check, err := a.checkFor(q.Action.Name)
	if err != nil {
		return err
	}
	subject, err := q.subject(dir)
	if err != nil {
		return err
	}
	if reply.Caller, err = a.inScope(dir, q, subject); err != nil {
		return err
	}
	reply.Rule = check.String()
	answer, err := check.Evaluate(ctx, policy.Question{Caller: policy.NewCaller(reply.Caller, nil), Target: target, Access: &q.AccessRequest})
	switch {
	case err != nil || answer.Verdict == rego.Allow:
		return err
	case answer.Verdict == rego.Unknown:
		reply.Missing = check.MissingKeys(target)
		return reason.PolicyUnknown.Deny("%q %s", check, WhyUnknown(reply.Missing))
	case isUnscoped(reply.Caller):
		return reason.PolicyDenied.Deny("%q does not allow this subject, who has no roles without a scope; send project_id in the context or the resource's properties", check)
	}
	return reason.PolicyDenied.Deny("%q does not allow this subject", check)
}

// WhyUnknown continues a sentence about a rule whose answer is unknown.
func WhyUnknown(missing []string) string {
	if len(missing) == 0 {
		return "depends on a check that keyway cannot decide"
	}
	return fmt.Sprintf("cannot be decided without %q in the resource's properties", missing)
}

func (a *AuthZEN) checkFor(action string) (*policy.Check, error) {
	if a.decision != nil {
		return a.decision.Check, nil
	}
	rule, err := a.service.policy.Rule(action)
	if err != nil {
		return nil, reason.UnknownAction.Deny("%v", err)
	}
	return rule, nil
}

// subject finds the user whom the question is about, who must be able to make a request at all.
func (q *Question) subject(dir *directory.Snapshot) (authn.Subject, error) {
	switch {
	case q.Subject.Type != userType:
		return authn.Subject{}, reason.UnknownUser.Deny("the subject's type is %.80q, but the only one is %q", q.Subject.Type, userType)
	case q.Ephemeral != nil && q.Ephemeral.User.ID == q.Subject.ID:
		return *q.Ephemeral, nil
	}
	return authn.Local(dir, q.Subject.ID)
}

func (a *AuthZEN) inScope(dir *directory.Snapshot, q *Question, subject authn.Subject) (*extauthz.Identity, error) {
	scope, err := q.Scope()
	if err != nil {
		return nil, err
	}
	return a.authorize(dir, subject, authn.ScopeRequest{
		Project: extauthz.Ref{ID: scope.ProjectID}, Domain: extauthz.Ref{ID: scope.DomainID}, System: scope.System,
		UserProject: scope == directory.Scope{} && a.service.DefaultScope == config.UserProject,
	})
}

func (a *AuthZEN) authorize(dir *directory.Snapshot, subject authn.Subject, scope authn.ScopeRequest) (*extauthz.Identity, error) {
	identity, err := authn.Authorize(dir, subject, scope, a.adminProject)
	if err == nil {
		err = a.ageLimit.Check(&identity, dir, time.Now())
	}
	if err != nil {
		return nil, err
	}
	identity.Method = "authzen"
	return &identity, nil
}
