package cases

import (
	"cmp"
	"errors"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
)

// identity is a caller who is taken to have authenticated. All are ids.
type identity struct {
	User    string `json:"user"`
	Project string `json:"project"`
	Domain  string `json:"domain"`
	System  string `json:"system"`
	// Roles, if given, are taken as they are, and the directory need not know the caller.
	Roles []string `json:"roles"`
}

func (i identity) validate() error {
	switch {
	case i.User == "" && i.Roles == nil:
		return errors.New("an identity needs a user of the directory, or its roles")
	case i.Project != "" && i.Domain != "", i.System != "" && i.Project+i.Domain != "":
		return errors.New("an identity has one scope; keep one of project, domain and system")
	case i.System != "" && i.System != "all":
		return errors.New("the system scope is written system: all")
	}
	return nil
}

// resolve places the caller where a certificate would be: in the route's scope if
// that is fixed, else in the case's own, else in the one that the request asks for.
func (i identity) resolve(dir *directory.Snapshot, scope authn.ScopeRequest, fixed bool, admin config.AdminProject) (extauthz.Identity, error) {
	own := authn.ScopeRequest{Project: extauthz.Ref{ID: i.Project}, Domain: extauthz.Ref{ID: i.Domain}, System: i.System != ""}
	hasOwn := own != authn.ScopeRequest{}
	if hasOwn && !fixed {
		scope = own
	}
	if i.Roles != nil {
		// Stated roles hold in the stated scope, or without one in any.
		placed := i.in(dir, scope)
		if !hasOwn || placed.Project == i.Project && placed.Domain == i.Domain && placed.System == i.System {
			return placed.stated(dir, admin), nil
		}
		if _, known := dir.User(i.User); !known {
			return extauthz.Identity{}, reason.NoRoles.Deny("the route names another scope than the one in which the case gives roles")
		}
	}
	subject, err := authn.Local(dir, i.User)
	if err != nil {
		return extauthz.Identity{}, err
	}
	return authn.Authorize(dir, subject, scope, admin)
}

// in returns the identity with a scope, which the directory need not know.
func (i identity) in(dir *directory.Snapshot, scope authn.ScopeRequest) identity {
	i.Project, i.Domain, i.System = cmp.Or(scope.Project.ID, scope.Project.Name), "", ""
	if scope.System {
		i.System = "all"
	} else if i.Project == "" {
		i.Domain = cmp.Or(scope.Domain.ID, scope.Domain.Name)
	}
	user, _ := dir.User(i.User)
	if found, err := authn.InScope(dir, authn.Subject{DefaultProjectID: user.DefaultProjectID}, scope, config.AdminProject{}); err == nil {
		i.Project, i.Domain = found.Project.ID, found.Domain.ID
	}
	return i
}

// stated takes names and domains from the directory where it has them.
// Otherwise a name is the id, and a domain is "default".
func (i identity) stated(dir *directory.Snapshot, admin config.AdminProject) extauthz.Identity {
	ref := func(id, name string) extauthz.Ref { return extauthz.Ref{ID: id, Name: cmp.Or(name, id)} }
	domain := func(id string) extauthz.Ref {
		found, _ := dir.Domain(id)
		return ref(cmp.Or(id, "default"), found.Name)
	}
	user, _ := dir.User(i.User)
	stated := extauthz.Identity{User: ref(cmp.Or(i.User, "someone"), user.Name), UserDomain: domain(user.DomainID), System: i.System != "", Roles: i.Roles}
	if project, _ := dir.Project(i.Project); i.Project != "" {
		stated.Project, stated.ProjectDomain = ref(i.Project, project.Name), domain(project.DomainID)
	}
	if i.Domain != "" {
		stated.Domain = domain(i.Domain)
	}
	stated.AdminProject = authn.IsAdminProject(admin, &stated)
	return stated
}
