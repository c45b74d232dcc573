package access

import (
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

// Grant is one path from a caller to a role: through a group if it has one, to an assignment, to what its role implies.
type Grant struct {
	GroupID   string `json:"group_id,omitempty"`
	GroupName string `json:"group_name,omitempty"`
	RoleID    string `json:"role_id"`
	RoleName  string `json:"role_name"`
	// Scope is where the role was granted. If it is Inherited, that is above the caller's.
	Scope
	Inherited bool `json:"inherited,omitempty"`
	// Implies has the names of the further roles that come with it.
	Implies []string `json:"implies,omitempty"`
	// ExpiresAt is when the assignment or the membership ends.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

func (g Grant) String() string {
	text := g.RoleName
	if len(g.Implies) > 0 {
		text += " (implies " + strings.Join(g.Implies, ", ") + ")"
	}
	if g.Inherited {
		text += " inherited from " + g.Scope.String()
	} else {
		text += " on " + g.Scope.String()
	}
	if g.GroupID != "" {
		text += " through group " + g.GroupName
	}
	if !g.ExpiresAt.IsZero() {
		text += " until " + g.ExpiresAt.UTC().Format(time.RFC3339)
	}
	return text
}

func (s *Survey) grantOf(granted directory.Assignment) Grant {
	role, _ := s.dir.Role(granted.RoleID)
	grant := Grant{
		GroupID: granted.GroupID, RoleID: granted.RoleID, RoleName: role.Name, Scope: scopeOf(granted.Scope), Inherited: granted.Inherited, ExpiresAt: granted.ExpiresAt,
		Implies: slices.DeleteFunc(s.dir.RoleNames(role.ID), func(name string) bool { return name == role.Name && role.DomainID == "" }),
	}
	if granted.GroupID != "" {
		group, _ := s.dir.Group(granted.GroupID)
		grant.GroupName = group.Name
	}
	return grant
}

// holding is a caller in a scope, with the grants that give it its roles there.
type holding struct {
	*decision.Supposed
	assignments []directory.Assignment
	// roleIDs are those of the assignments, each once.
	roleIDs []string
	// grants and fewer are made on first use. fewer is the caller with only some of the roles.
	grants []Grant
	fewer  map[string]*decision.Supposed
}

func (s *Survey) holdingOf(caller *decision.Supposed) *holding {
	h := &holding{Supposed: caller, assignments: s.dir.Grants(subjectOf(&caller.Principal), caller.Scope())}
	for _, granted := range h.assignments {
		if !slices.Contains(h.roleIDs, granted.RoleID) {
			h.roleIDs = append(h.roleIDs, granted.RoleID)
		}
	}
	return h
}

// with returns the caller as if only these roles had been granted, or nil if that leaves it none.
func (s *Survey) with(h *holding, roleIDs ...string) *decision.Supposed {
	key := strings.Join(roleIDs, "\x00")
	caller, known := h.fewer[key]
	if known {
		return caller
	}
	if names := s.dir.RoleNames(roleIDs...); len(names) > 0 {
		caller, _ = s.inquirer.WithRoles(h.Principal, h.Scope(), names) // The scope was granted before.
	}
	if h.fewer == nil {
		h.fewer = map[string]*decision.Supposed{}
	}
	h.fewer[key] = caller
	return caller
}

func without(ids []string, id string) []string {
	return slices.DeleteFunc(slices.Clone(ids), func(other string) bool { return other == id })
}

// decisive returns the granted roles that an answer rests on: each that is enough
// alone, and those that make up the rest of a set that is. enough asks again.
func (s *Survey) decisive(h *holding, enough func(*decision.Supposed) bool) []string {
	if len(h.roleIDs) < 2 {
		return h.roleIDs
	}
	suffice := func(roleIDs ...string) bool {
		caller := s.with(h, roleIDs...)
		return caller != nil && enough(caller)
	}
	var alone, others []string
	for _, id := range h.roleIDs {
		if suffice(id) {
			alone = append(alone, id)
		} else {
			others = append(others, id)
		}
	}
	if len(alone) > 0 && (len(others) < 2 || !suffice(others...)) {
		return alone
	}
	needed := slices.DeleteFunc(slices.Clone(others), func(id string) bool { return suffice(without(others, id)...) })
	if len(needed) > 0 && suffice(needed...) {
		return append(alone, needed...)
	}
	return h.roleIDs
}

// via lists the grants that an answer rests on.
func (s *Survey) via(h *holding, enough func(*decision.Supposed) bool) []Grant {
	for _, granted := range h.assignments[len(h.grants):] {
		grant := s.grantOf(granted)
		if granted.GroupID != "" && !h.Ephemeral {
			membership, _ := s.dir.Get(directory.Membership{GroupID: granted.GroupID, UserID: h.User.ID})
			grant.ExpiresAt = directory.Earlier(grant.ExpiresAt, directory.EndOf(membership.Record))
		}
		h.grants = append(h.grants, grant)
	}
	roleIDs, via := s.decisive(h, enough), []Grant{}
	for _, grant := range h.grants {
		if slices.Contains(roleIDs, grant.RoleID) {
			via = append(via, grant)
		}
	}
	return via
}
