package directory

import (
	"cmp"
	"slices"
)

// grant is an Assignment in symbols. Grants are ordered so that those of one
// actor on one target are neighbours.
type grant struct {
	actor, target, role, owner, end symbol
	form                            form
}

// form says what kinds of thing a grant's actor and target are.
type form uint8

const (
	toGroup form = 1 << iota
	onDomain
	onSystem
	inherited
)

func grantLess(a, b grant) bool {
	switch {
	case a.form != b.form:
		return a.form < b.form
	case a.actor != b.actor:
		return a.actor < b.actor
	case a.target != b.target:
		return a.target < b.target
	}
	return a.role < b.role
}

// sortedGrants returns the indices of grants in their order, with equal ones as they were.
// It counts them into a run for each form and actor, which leaves only short runs to sort.
func sortedGrants(grants *pages[grant]) []uint32 {
	if grants.count == 0 {
		return nil
	}
	var firstRun [inherited<<1 + 1]int
	for _, g := range grants.all {
		firstRun[g.form+1] = max(firstRun[g.form+1], int(g.actor)+1)
	}
	for f := range len(firstRun) - 1 {
		firstRun[f+1] += firstRun[f]
	}
	ends := make([]uint32, firstRun[len(firstRun)-1]+1)
	for _, g := range grants.all {
		ends[firstRun[g.form]+int(g.actor)+1]++
	}
	for run := range len(ends) - 1 {
		ends[run+1] += ends[run]
	}
	indices := make([]uint32, grants.count)
	for i, g := range grants.all {
		end := &ends[firstRun[g.form]+int(g.actor)]
		indices[*end] = uint32(i) // Memory runs out long before 2³² assignments.
		*end++
	}
	start := uint32(0)
	for _, end := range ends {
		slices.SortFunc(indices[start:end], func(i, j uint32) int {
			a, b := grants.at(int(i)), grants.at(int(j))
			return cmp.Or(cmp.Compare(a.target, b.target), cmp.Compare(a.role, b.role), cmp.Compare(i, j))
		})
		start = end
	}
	return indices
}

func (a Assignment) grant(symbolOf func(string) symbol) grant {
	g := grant{role: symbolOf(a.RoleID), actor: symbolOf(a.UserID + a.GroupID), target: symbolOf(a.ProjectID + a.DomainID)}
	if a.GroupID != "" {
		g.form |= toGroup
	}
	if a.DomainID != "" {
		g.form |= onDomain
	}
	if a.System {
		g.form |= onSystem
	}
	if a.Inherited {
		g.form |= inherited
	}
	return g
}

func (g grant) assignment(texts []string) Assignment {
	a := Assignment{RoleID: texts[g.role], Inherited: g.form&inherited != 0, ExpiresAt: endFromText(texts[g.end])}
	if g.form&toGroup != 0 {
		a.GroupID = texts[g.actor]
	} else {
		a.UserID = texts[g.actor]
	}
	switch {
	case g.form&onSystem != 0:
		a.System = true
	case g.form&onDomain != 0:
		a.DomainID = texts[g.target]
	default:
		a.ProjectID = texts[g.target]
	}
	return a
}

// member is a Membership in symbols, ordered by user.
type member struct{ user, group, owner, end symbol }

func memberLess(a, b member) bool { return a.user < b.user || a.user == b.user && a.group < b.group }

func (m Membership) member(symbolOf func(string) symbol) member {
	return member{user: symbolOf(m.UserID), group: symbolOf(m.GroupID)}
}

func (m member) membership(texts []string) Membership {
	return Membership{GroupID: texts[m.group], UserID: texts[m.user], ExpiresAt: endFromText(texts[m.end])}
}
