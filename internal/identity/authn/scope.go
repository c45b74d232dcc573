package authn

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
)

// ScopeRequest asks for one scope. The zero value asks for none. Of an id and a
// name, the id counts.
type ScopeRequest struct {
	Project extauthz.Ref
	// Domain is the scope, or with a project's name the domain to look in.
	Domain extauthz.Ref
	System bool
	// UserProject asks for the user's default project, if there is one.
	UserProject bool
}

// ScopeFromHeaders reads the scope that a request's headers ask for. header
// returns the value for a lower-case name.
func ScopeFromHeaders(header func(name string) string) (ScopeRequest, error) {
	project := extauthz.Ref{ID: header("x-project-id"), Name: header("x-project-name")}
	domain := extauthz.Ref{ID: header("x-domain-id"), Name: header("x-domain-name")}
	system := header("openstack-system-scope")
	asksProject, asksDomain := project != extauthz.Ref{}, domain != extauthz.Ref{}
	switch {
	case asksProject && asksDomain, system != "" && (asksProject || asksDomain):
		return ScopeRequest{}, reason.AmbiguousScope.Deny("the headers ask for more than one of a project, a domain and the system; send those of one")
	case system != "" && system != "all":
		return ScopeRequest{}, reason.AmbiguousScope.Deny("OpenStack-System-Scope is %.40q, but its only value is all", system)
	case project.ID != "":
		return ScopeRequest{Project: extauthz.Ref{ID: project.ID}}, nil
	case asksProject:
		domain = extauthz.Ref{ID: header("x-project-domain-id"), Name: header("x-project-domain-name")}
		if domain == (extauthz.Ref{}) {
			return ScopeRequest{}, reason.AmbiguousScope.Deny("X-Project-Name needs X-Project-Domain-Id or X-Project-Domain-Name with it")
		}
	}
	return ScopeRequest{Project: project, Domain: domain, System: system != ""}, nil
}

// Clone copies the text, so that keeping the request does not keep what it was read from.
func (r ScopeRequest) Clone() ScopeRequest {
	for _, text := range []*string{&r.Project.ID, &r.Project.Name, &r.Domain.ID, &r.Domain.Name} {
		*text = strings.Clone(*text)
	}
	return r
}

// InScope places the subject in the scope asked for, which must exist and be
// enabled. The identity's Roles and Method are left empty.
func InScope(dir *directory.Snapshot, subject Subject, asked ScopeRequest, admin config.AdminProject) (extauthz.Identity, error) {
	if err := CheckUserBlock(dir, subject.User.ID); err != nil {
		return extauthz.Identity{}, err
	}
	if asked.UserProject {
		asked = ScopeRequest{Project: extauthz.Ref{ID: subject.DefaultProjectID}}
	}
	identity := extauthz.Identity{
		User: subject.User, UserDomain: subject.Domain, Groups: dir.GroupNames(subject.holder()), Email: subject.Email, AdminProject: admin.Name == "",
	}
	if asked == (ScopeRequest{}) {
		return identity, nil
	}
	if err := resolve(dir, asked, &identity); err != nil {
		return extauthz.Identity{}, reason.About(subject.User.ID, err)
	}
	if !within(subject.Domains, cmp.Or(identity.ProjectDomain.ID, identity.Domain.ID)) {
		return extauthz.Identity{}, reason.About(subject.User.ID, reason.OutsideProviderDomains.Deny(
			"%s is outside the domains %q, to which the identity provider is confined", DescribeScope(&identity), subject.Domains))
	}
	identity.AdminProject = IsAdminProject(admin, &identity)
	return identity, nil
}

// IsAdminProject follows Keystone: without an admin project, every scope counts as it.
func IsAdminProject(admin config.AdminProject, identity *extauthz.Identity) bool {
	return admin.Name == "" || identity.Project.Name == admin.Name && identity.ProjectDomain.Name == admin.DomainName
}

// Authorize is InScope with the roles that the subject holds there. A scope in which it holds none is refused.
func Authorize(dir *directory.Snapshot, subject Subject, asked ScopeRequest, admin config.AdminProject) (extauthz.Identity, error) {
	identity, err := InScope(dir, subject, asked, admin)
	scope := directory.Scope{ProjectID: identity.Project.ID, DomainID: identity.Domain.ID, System: identity.System}
	if err != nil {
		return extauthz.Identity{}, err
	}
	if identity.RolesUntil = dir.RolesUntil(subject.holder(), scope); scope == (directory.Scope{}) {
		return identity, nil
	}
	roles := dir.Roles(subject.holder(), scope)
	if len(roles) == 0 {
		return extauthz.Identity{}, reason.About(subject.User.ID, noRoles(subject, &identity))
	}
	identity.Roles = make([]string, len(roles))
	for i := range roles {
		identity.Roles[i] = roles[i].Name
	}
	return identity, nil
}

// resolve fills in the identity's scope.
func resolve(dir *directory.Snapshot, asked ScopeRequest, identity *extauthz.Identity) error {
	if asked.System {
		identity.System = true
		return nil
	}
	var project directory.Project
	found := false
	if asked.Project.ID != "" {
		if project, found = dir.Project(asked.Project.ID); !found {
			return reason.UnknownScope.Deny("the directory has no project with the id %.255q; add it, or ask for another scope", asked.Project.ID)
		}
		asked.Domain = extauthz.Ref{ID: project.DomainID}
	}
	domain, err := enabledDomain(dir, asked.Domain)
	switch {
	case err != nil:
		return err
	case asked.Project == extauthz.Ref{}:
		identity.Domain = domain
		return nil
	case !found:
		if project, found = dir.ProjectByName(domain.ID, asked.Project.Name); !found {
			return reason.UnknownScope.Deny("the domain %q has no project named %.255q; add it, or ask for another scope", domain.Name, asked.Project.Name)
		}
	}
	if !project.Enabled {
		return reason.UnknownScope.Deny("project %q is disabled", project.ID)
	}
	identity.Project, identity.ProjectDomain = extauthz.Ref{ID: project.ID, Name: project.Name}, domain
	return nil
}

func enabledDomain(dir *directory.Snapshot, asked extauthz.Ref) (extauthz.Ref, error) {
	domain, found := dir.Domain(asked.ID)
	if asked.ID == "" {
		domain, found = dir.DomainByName(asked.Name)
	}
	switch {
	case !found:
		return extauthz.Ref{}, reason.UnknownScope.Deny("the directory has no domain %.255q; add it, or ask for another scope", cmp.Or(asked.ID, asked.Name))
	case !domain.Enabled:
		return extauthz.Ref{}, reason.UnknownScope.Deny("domain %q is disabled", domain.ID)
	}
	return refOf(domain), nil
}

func noRoles(subject Subject, identity *extauthz.Identity) error {
	holder, scope := "--user "+subject.User.ID, "--system all"
	if subject.Ephemeral && len(subject.GroupIDs) > 0 {
		holder = "--group " + subject.GroupIDs[0]
	}
	if identity.Project.ID != "" {
		scope = "--project " + identity.Project.ID
	} else if identity.Domain.ID != "" {
		scope = "--domain " + identity.Domain.ID
	}
	return reason.NoRoles.Deny("user %q holds no role on %s; ask for another scope, or run `keyway directory grant --role ROLE %s %s`",
		subject.User.Name, DescribeScope(identity), holder, scope)
}

// DescribeScope names an identity's scope for a message.
func DescribeScope(identity *extauthz.Identity) string {
	switch {
	case identity.System:
		return "the system"
	case identity.Project.ID != "":
		return fmt.Sprintf("project %q", identity.Project.ID)
	case identity.Domain.ID != "":
		return fmt.Sprintf("domain %q", identity.Domain.ID)
	}
	return "no scope"
}
