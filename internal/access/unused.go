package access

import (
	"cmp"
	"context"
	"io"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// UnusedGrant is an assignment that no logged request needed.
type UnusedGrant struct {
	Holder
	RoleID   string `json:"role_id"`
	RoleName string `json:"role_name"`
	Scope
	Inherited bool      `json:"inherited,omitempty"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// GrantedAt is set if the grant is known to be newer than the log's first line.
	GrantedAt time.Time `json:"granted_at,omitzero"`
	// Owner is who declared it, and so where to remove it.
	Owner directory.Owner `json:"owner"`
}

// Used is the totals of a Usage.
type Used struct {
	Log
	// UsedGrants counts the assignments that some request needed, or may have.
	UsedGrants int      `json:"used_grants"`
	Notes      []string `json:"notes"`
}

// Usage finds the grants that logged requests needed. Wherever that is in doubt a
// grant counts as used, so that the others can go. It is not safe for concurrent use.
type Usage struct {
	callers loggedCallers
	log     Log
	used    map[directory.Assignment]bool
	// services are the users who sent requests or asked questions for others, in a scope that is not logged.
	services map[string]bool
	// ephemeral has the scopes and roles with which ephemeral users were seen.
	ephemeral map[ephemeralCaller]bool
}

type ephemeralCaller struct {
	scope Scope
	roles string
}

// Usage starts one.
func (s *Survey) Usage(log Log) *Usage {
	return &Usage{s.loggedCallers(), log, map[directory.Assignment]bool{}, map[string]bool{}, map[ephemeralCaller]bool{}}
}

// Read goes through one file, whose name is for messages.
func (u *Usage) Read(ctx context.Context, name string, file io.Reader) error {
	return u.log.read(ctx, name, file, func(line *Logged) { u.note(ctx, line) })
}

func (u *Usage) note(ctx context.Context, line *Logged) {
	l, passed := &u.callers, line.verdict != "deny" && line.reason != reason.Preflight.Name
	if passed && line.serviceUserID != "" {
		u.services[line.serviceUserID] = true
	}
	if line.askedBy != "" && line.askedBy != line.subjectID {
		u.services[line.askedBy] = true
	}
	if line.UserID == "" || line.Scope == (Scope{}) || !passed && line.reason != reason.PolicyDenied.Name {
		return
	}
	if _, known := l.dir.User(line.UserID); !known {
		if passed {
			u.noteEphemeral(line)
		}
		return
	}
	granted := l.dir.Grants(directory.Subject{UserID: line.UserID}, line.inDirectory())
	switch {
	case !slices.ContainsFunc(granted, func(a directory.Assignment) bool { return !u.used[a] }):
	case len(granted) == 1 && passed:
		u.used[granted[0]] = true
	case len(granted) > 1:
		needed, sure := u.needed(ctx, line)
		for _, assignment := range granted {
			if slices.Contains(needed, assignment.RoleID) || passed && !sure {
				u.used[assignment] = true
			}
		}
	}
}

// needed returns the granted roles on which a line's verdict rests, and reports whether that can be told.
func (u *Usage) needed(ctx context.Context, line *Logged) (roleIDs []string, sure bool) {
	l := &u.callers
	q, err := l.question(line)
	if err != nil || line.askedBy != "" || !l.fromDirectory(line) {
		return nil, false
	}
	caller, err := l.asNow(line)
	if err != nil {
		return nil, false
	}
	h, found := l.holdingOf(caller), reached{Finding: l.ask(ctx, q, caller), question: q}
	if line.verdict != "deny" {
		if found.Rank() < 2 || len(found.Open) > 0 {
			return nil, false
		}
		return l.decisive(h, func(fewer *decision.Supposed) bool {
			other := l.ask(ctx, q, fewer)
			return other.Rank() >= found.Rank() && len(other.Open) == 0
		}), true
	}
	// A role can be what keeps a caller out.
	for _, id := range h.roleIDs {
		if fewer := l.with(h, without(h.roleIDs, id)...); fewer != nil {
			if other := l.ask(ctx, q, fewer); other.Rank() > found.Rank() {
				roleIDs = append(roleIDs, id)
			}
		}
	}
	return roleIDs, true
}

// noteEphemeral counts each group's grant that may have given the logged roles.
func (u *Usage) noteEphemeral(line *Logged) {
	l, key := &u.callers, ephemeralCaller{line.Scope, strings.Join(line.roles, "\x00")}
	if u.ephemeral[key] {
		return
	}
	u.ephemeral[key] = true
	wereHeld := func(names []string) bool {
		return !slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(line.roles, name) })
	}
	_, groupIDs := l.holders().In(line.inDirectory(), func([]string) bool { return true })
	for _, granted := range l.dir.Grants(directory.Subject{GroupIDs: groupIDs}, line.inDirectory()) {
		if wereHeld(l.dir.RoleNames(granted.RoleID)) {
			u.used[granted] = true
		}
	}
}

// Result lists the unused grants, by holder and scope, with the totals. The store's whole
// history tells which are newer than the log. It fails if there was no decision.
func (u *Usage) Result(history []store.Event) (iter.Seq[UnusedGrant], Used, error) {
	dir := u.callers.dir
	serviceGroups := map[string]bool{}
	for membership := range dir.Memberships() {
		if u.services[membership.UserID] {
			serviceGroups[membership.GroupID] = true
		}
	}
	totals := Used{Log: u.log, Notes: append(u.log.notes(), "a grant may be needed for what the log does not show: keyway's own API, another proxy, or a rule that the service enforces itself")}
	var unused []directory.Assignment
	for granted := range dir.Assignments() {
		if u.used[granted] || u.services[granted.UserID] || serviceGroups[granted.GroupID] {
			totals.UsedGrants++
		} else {
			unused = append(unused, granted)
		}
	}
	recent := findNewGrants(history, u.log.From)
	totals.Notes = append(totals.Notes, recent.notes(unused)...)
	slices.SortStableFunc(unused, func(a, b directory.Assignment) int {
		if order := cmp.Or(strings.Compare(a.GroupID, b.GroupID), strings.Compare(a.UserID, b.UserID)); order != 0 {
			return order
		}
		return cmp.Or(a.Compare(b.Scope), strings.Compare(a.RoleID, b.RoleID))
	})
	return func(yield func(UnusedGrant) bool) {
		for _, granted := range unused {
			user, _ := dir.User(granted.UserID)
			group, _ := dir.Group(granted.GroupID)
			role, _ := dir.Role(granted.RoleID)
			entry, _ := dir.Get(granted)
			holder := Holder{UserID: granted.UserID, UserName: user.Name, GroupID: granted.GroupID, GroupName: group.Name}
			if !yield(UnusedGrant{holder, granted.RoleID, role.Name, scopeOf(granted.Scope), granted.Inherited, granted.ExpiresAt, recent.when(granted), entry.Owner}) {
				return
			}
		}
	}, totals, u.log.check()
}
