package signed

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

// The rules of the API's policy that this package asks.
const (
	tokenRule = "identity:sign_token" // It is the name of a rule.
	roleRule  = "identity:sign_role"
	// MessageRule is the rule for a message, where none is named.
	MessageRule = "identity:sign_message"
)

// Rules decide who may sign for what. They are the ones that callers meet.
type Rules struct {
	trust        *peer.Trust
	policy       *policy.Set
	protocol     string
	adminProject config.AdminProject
}

// NewRules gathers the rules of a configuration, given its certificates section and the API's policy as loaded.
func NewRules(settings *config.Config, trust *peer.Trust, apiPolicy *policy.Set) *Rules {
	return &Rules{trust, apiPolicy, settings.Certificates.Protocol, settings.AdminProject}
}

// entitlement says why a signer may sign for something.
type entitlement struct {
	// signer is the signer as a user, with its roles in the scope that counted.
	// It is zero for a signer that is trusted for all.
	signer extauthz.Identity
	// rule is the rule that allowed it, or "" for a signer that is trusted for all.
	rule string
}

func (e entitlement) String() string {
	if e.rule == "" {
		return "the signer is in signed.trusted_for_all"
	}
	return fmt.Sprintf("the signer is %s, and the rule %s allows it", describe(&e.signer), e.rule)
}

func describe(signer *extauthz.Identity) string {
	return fmt.Sprintf("user %q, with the roles %q on %s", signer.User.Name, signer.Roles, authn.DescribeScope(signer))
}

// vet holds a signer to the certificates section. A central one names no user,
// so its issuer need not be in trusted_issuers, but a CRL still stops it.
func (r *Rules) vet(signer *signer, now time.Time) (until time.Time, err error) {
	verify := r.trust.Verify
	if signer.central {
		verify = r.trust.VerifyHolder
	}
	if until, err = verify(signer.Certificate, now); err != nil {
		denial := reason.Of(err)
		return time.Time{}, denial.Code.Deny("the signer %s is refused: %s", signer, denial.Detail)
	}
	signer.claimant.Issuer, signer.claimant.ProviderID = signer.Issuer, signer.ProviderID()
	signer.claimant.Protocol, signer.claimant.Attributes = r.protocol, signer.Attributes
	return until, nil
}

// entitleToken returns the holder of a token, if its signer may sign for that user,
// scope and roles.
func (r *Rules) entitleToken(ctx context.Context, t *signedToken, dir *directory.Snapshot) (extauthz.Identity, entitlement, error) {
	if err := cmp.Or(revokedInStore(t, dir), t.signer.CheckBlocks(dir), authn.CheckUserBlock(dir, t.User.ID)); err != nil {
		return extauthz.Identity{}, entitlement{}, err
	}
	if t.signer.central {
		return r.asClaimed(t), entitlement{}, nil
	}
	holder, err := r.inDirectory(t, dir)
	if err != nil {
		return extauthz.Identity{}, entitlement{}, err
	}
	domainID := cmp.Or(holder.ProjectDomain.ID, holder.Domain.ID)
	signer, err := r.rolesOf(t.signer, authn.ScopeRequest{Domain: extauthz.Ref{ID: domainID}, System: domainID == ""}, tokenRule, dir)
	if err != nil {
		return extauthz.Identity{}, entitlement{}, err
	}
	roles := make([]string, len(holder.Roles))
	for i, role := range holder.Roles {
		// Upper case first, which also catches a long s or a dotless i.
		roles[i] = strings.ToLower(strings.ToUpper(role))
	}
	target := append(scopeTarget(&holder), rego.Field{Key: "user_id", Value: holder.User.ID},
		rego.Field{Key: "user_domain_id", Value: holder.UserDomain.ID}, rego.Field{Key: "roles", Value: strings.Join(roles, ",")})
	caller := policy.NewCaller(&signer, t.signer.Attributes)
	if allowed, err := r.allows(ctx, tokenRule, caller, target); err != nil || !allowed {
		return extauthz.Identity{}, entitlement{}, cmp.Or(err, refuse(t.signer, &signer, tokenRule,
			fmt.Sprintf("sign for user %q of domain %q with %s", holder.User.ID, holder.UserDomain.ID, authn.DescribeScope(&holder))))
	}
	for i, role := range roles {
		if allowed, err := r.allows(ctx, roleRule, caller, append(slices.Clip(target), rego.Field{Key: "role", Value: role})); err != nil || !allowed {
			return extauthz.Identity{}, entitlement{}, cmp.Or(err, refuse(t.signer, &signer, roleRule, fmt.Sprintf("hand out the role %q", holder.Roles[i])))
		}
	}
	holder.RolesUntil = signer.RolesUntil
	return holder, entitlement{signer, tokenRule}, nil
}

// revokedInStore also looks for the token that this one was made from.
func revokedInStore(t *signedToken, dir *directory.Snapshot) error {
	if dir.Revoked(t.storeID()) || !t.isJWT && slices.ContainsFunc(t.AuditIDs, func(id string) bool { return dir.Revoked(auditIDPrefix + id) }) {
		return reason.TokenRevoked.Deny("the token %s, or the one that it was made from, was revoked", t.storeID())
	}
	return nil
}

// asClaimed takes a central signer at its word.
func (r *Rules) asClaimed(t *signedToken) extauthz.Identity {
	holder := t.Identity
	if t.isV2 {
		// v2 knows only the default domain, and auth_token says so.
		holder.UserDomain = extauthz.Ref{ID: "default", Name: "Default"}
		if holder.Project.ID != "" {
			holder.ProjectDomain = holder.UserDomain
		}
	}
	holder.AdminProject = holder.AdminProject && authn.IsAdminProject(r.adminProject, &holder)
	return holder
}

// inDirectory takes only ids and roles from the token. Were names, domains or
// the catalog believed, a signer could make its own project pass for another's,
// or send a service's onward calls to an address of its choice.
func (r *Rules) inDirectory(t *signedToken, dir *directory.Snapshot) (extauthz.Identity, error) {
	user, err := authn.Local(dir, t.User.ID)
	if err != nil {
		return extauthz.Identity{}, err
	}
	holder, err := authn.InScope(dir, user, authn.ScopeRequest{
		Project: extauthz.Ref{ID: t.Project.ID}, Domain: extauthz.Ref{ID: t.Domain.ID}, System: t.System,
	}, r.adminProject)
	holder.Roles = t.Roles
	return holder, err
}

// rolesOf returns the signer as a user in a scope. As with a caller, no rule
// can allow a signer that holds no role there.
func (r *Rules) rolesOf(signer *signer, scope authn.ScopeRequest, rule string, dir *directory.Snapshot) (extauthz.Identity, error) {
	subject, err := signer.claimant.Identify(dir)
	var identity extauthz.Identity
	if err == nil {
		identity, err = authn.Authorize(dir, subject, scope, r.adminProject)
	}
	if reason.Blocked.Is(err) {
		return identity, reason.Blocked.Deny("the signer %s is refused: %s", signer, reason.Of(err).Detail)
	} else if err != nil && reason.Of(err).Code.Status == http.StatusUnauthorized {
		return identity, reason.SignerNotEntitled.Deny("the signer %s has no roles that could meet the rule %s: %v", signer, rule, err)
	}
	identity.Method = string(config.ByCertificate)
	return identity, err
}

func (r *Rules) allows(ctx context.Context, rule string, signer *policy.Caller, target rego.Target) (bool, error) {
	check, err := r.policy.Rule(rule)
	if err != nil {
		return false, err
	}
	answer, err := check.Evaluate(ctx, policy.Question{Caller: signer, Target: target})
	return answer.Verdict == rego.Allow, err
}

func refuse(signer *signer, as *extauthz.Identity, rule, what string) error {
	return reason.SignerNotEntitled.Deny("the signer %s is %s, and the rule %s does not let it %s", signer, describe(as), rule, what)
}

// scopeTarget leaves out what the scope does not have, so that a rule which needs it denies.
func scopeTarget(scope *extauthz.Identity) rego.Target {
	if scope.System {
		return rego.Target{{Key: "system_scope", Value: "all"}}
	}
	target := rego.Target{{Key: "domain_id", Value: cmp.Or(scope.ProjectDomain.ID, scope.Domain.ID)}, {Key: "project_id", Value: scope.Project.ID}}
	return slices.DeleteFunc(target, func(field rego.Field) bool { return field.Value == "" })
}
