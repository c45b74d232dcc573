package mirror

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone"
)

// owningSubject returns the subject whose recheck covers a record: a user's or a group's covers
// its grants, and a group's its members. No two cover the same, so rechecks need not take turns.
func owningSubject(record directory.Record) subject {
	if membership, ok := record.(directory.Membership); ok {
		return subject{groupKind, membership.GroupID}
	}
	if named := subjectsOf(record); len(named) > 0 {
		return named[0]
	}
	return subject{}
}

// recheck asks Keystone about one subject and writes the answer. It is not
// settled if a part of that takes a full run, as a name that is in use does.
func (f *follower) recheck(ctx context.Context, s subject, isNews bool) (settled bool, err error) {
	client, err := f.session.client()
	if err != nil {
		return false, err
	}
	if ctx, err = f.Store.Begin(ctx); err != nil {
		return false, err
	}
	stored, err := f.Store.Load(ctx)
	if err != nil {
		return false, err
	}
	began := time.Now()
	r := newReader(client, f.Settings, stored)
	r.slots = f.slots
	answer, readErr := r.readSubject(ctx, s)
	f.session.doubt(client, readErr)
	changes, err := f.Store.Update(ctx, func(current *directory.Snapshot) (directory.Changes, error) {
		p := patch{subjectAnswer: answer, stored: current, edit: directory.Edit{Owner: directory.Keystone, AllowDangling: true}}
		p.putAll()
		// Only a full run reads what a role implies.
		if settled = !p.unsettled && readErr == nil; settled && s.kind != roleKind {
			f.learnt(s, began)
		}
		return current.Plan(p.edit)
	})
	if len(changes) > 0 {
		f.tokens.report(concerned(changes, stored)...)
		f.tell(func() { f.observer.Changed(changes) })
	} else if s.kind == groupKind && isNews {
		// A CADF notification does not say who left, and the copy may have known it already, or never.
		f.tokens.report(scopesOfGroup(s.id, answer.assignments, stored)...)
	}
	return settled && err == nil, errors.Join(readErr, err)
}

// subjectAnswer is what Keystone says of a subject. Each part is there even if another could not be read.
type subjectAnswer struct {
	subject
	*contents
	entityRead, assignmentsRead bool
}

func (r *reader) readSubject(ctx context.Context, s subject) (subjectAnswer, error) {
	answer := subjectAnswer{subject: s, contents: &r.contents}
	var grantsErr, membersErr error
	if s.kind == userKind || s.kind == groupKind {
		r.assignments, grantsErr = listWhole[assignment](ctx, r, "role_assignments", url.Values{string(s.kind) + ".id": {s.id}})
		if keystone.Status(grantsErr) == http.StatusNotFound {
			grantsErr = nil
		}
		r.assignments = slices.DeleteFunc(r.assignments, func(a assignment) bool { return owningSubject(a.record()) != s })
		answer.assignmentsRead = grantsErr == nil
	}
	err := r.fetchAndKeep(ctx, s.kind, s.id)
	if answer.entityRead = err == nil; err == nil && s.kind == groupKind && r.has(groupKind, s.id) {
		membersErr = r.readMembers(ctx, s.id)
	}
	return answer, errors.Join(grantsErr, err, membersErr)
}

// patch turns an answer into an edit. What takes access away always goes in.
type patch struct {
	subjectAnswer
	stored    *directory.Snapshot
	edit      directory.Edit
	unsettled bool
}

func (p *patch) putAll() {
	e, exists := p.entities[p.kind][p.id]
	_, isStored := p.stored.Get(p.kind.record(entity{ID: p.id}))
	switch {
	case exists && p.kind == projectKind && e.DomainID == "": // A domain, which has a notification of its own.
	case exists:
		isStored = p.putEntity(p.kind, e)
	case p.entityRead:
		p.withdraw(p.kind, p.id)
		p.assignments, p.members[p.id] = nil, nil
	}
	if p.assignmentsRead {
		p.putAssignments(isStored)
	}
	if members, known := p.members[p.id]; known && p.kind == groupKind {
		p.putMembers(members, isStored)
	}
}

// withdraw disables a record if it can, and leaves its deletion to a full run, which has the guard.
func (p *patch) withdraw(k kind, id string) {
	switch old := copied(p.stored, k.record(entity{ID: id})); {
	case old == nil:
	case slices.Contains(suspendable, k):
		p.edit.Put(disabled(old))
	default:
		p.edit.Delete(old)
	}
}

func (p *patch) has(k kind, id string) bool {
	_, exists := p.stored.Get(k.record(entity{ID: id}))
	return exists
}

// putEntity reports whether a record with the entity's id will exist.
func (p *patch) putEntity(k kind, e entity) bool {
	if !p.has(projectKind, e.DefaultProjectID) {
		e.DefaultProjectID = ""
	}
	record := k.record(e)
	old, exists := p.stored.Get(record)
	if exists && old.Owner != directory.Keystone {
		return true
	}
	_, holder := k.nameHolder(p.stored, e)
	isPlaced := (e.DomainID == "" || p.has(domainKind, e.DomainID)) && (e.ParentID == "" || e.ParentID == e.DomainID || p.has(projectKind, e.ParentID))
	isSound := record.Check() == nil
	if isSound && isPlaced && (holder == "" || holder == e.ID) {
		if role, ok := record.(directory.Role); ok {
			earlier, _ := p.stored.Role(e.ID)
			role.Implies = earlier.Implies
			record = role
		}
		p.edit.Put(record)
		return true
	}
	if p.unsettled = true; e.Disabled || !isSound || k == roleKind {
		p.withdraw(k, e.ID)
	}
	return exists
}

func (p *patch) putAssignments(hasActor bool) {
	granted := map[directory.Record]bool{}
	for _, a := range p.assignments {
		record := a.record()
		if record.Inherited && p.has(domainKind, record.ProjectID) && !p.has(projectKind, record.ProjectID) {
			record.Scope = directory.Scope{DomainID: record.ProjectID}
		}
		granted[record] = true
		role, hasRole := p.stored.Role(record.RoleID)
		project, hasProject := p.stored.Project(record.ProjectID)
		hasScope := record.System || hasProject || p.has(domainKind, record.DomainID)
		if !hasActor || !hasRole || !hasScope || record.Check() != nil || role.DomainID != "" && record.DomainID == "" && project.DomainID != role.DomainID {
			p.unsettled = true
		} else if _, exists := p.stored.Get(record); !exists {
			p.edit.Put(record)
		}
	}
	for a := range p.stored.Assignments() {
		if (a.UserID == p.id && p.kind == userKind || a.GroupID == p.id && p.kind == groupKind) && !granted[a] && copied(p.stored, a) != nil {
			p.edit.Delete(a)
		}
	}
}

func (p *patch) putMembers(userIDs []string, hasGroup bool) {
	members := map[string]bool{}
	for _, id := range userIDs {
		members[id] = true
		membership := directory.Membership{GroupID: p.id, UserID: id}
		if !hasGroup || !p.has(userKind, id) {
			p.unsettled = true
		} else if _, exists := p.stored.Get(membership); !exists {
			p.edit.Put(membership)
		}
	}
	for m := range p.stored.Memberships() {
		if m.GroupID == p.id && !members[m.UserID] && copied(p.stored, m) != nil {
			p.edit.Delete(m)
		}
	}
}
