package directory

import "slices"

// checkOutcome checks how the records fit together. It blames an edit only for
// what the edit does, so that what another owner removed never blocks it.
func (p *planner) checkOutcome() {
	deletes := p.changes.Count(Delete) > 0
	reshapes := slices.ContainsFunc(p.changes.others, func(record Record) bool {
		switch record.(type) {
		case Project, Role:
			return true
		}
		return false
	})
	plainlyFits := p.plainFit()
	for i, put := range p.puts.all {
		if (p.changed[i] || deletes || reshapes) && (!put.isGrant() || !p.AllowDangling && !plainlyFits(put.grant)) {
			p.checkPut(p.wanted(put), p.changed[i], deletes, reshapes)
		}
	}
}

// plainFit returns a quick test that all that a grant of the edit names exists, and that its role is global.
func (p *planner) plainFit() func(grant) bool {
	s, texts := p.after, p.changes.symbols.all()
	remembering := func(test func(id string) bool) func(symbol) bool {
		passed := make([]bool, len(texts))
		return func(id symbol) bool {
			passed[id] = passed[id] || test(texts[id])
			return passed[id]
		}
	}
	isUser, isGroup, isProject, isDomain := remembering(s.users.has), remembering(s.groups.has), remembering(s.projects.has), remembering(s.domains.has)
	isGlobalRole := remembering(func(id string) bool {
		role, exists := s.Role(id)
		return exists && role.DomainID == ""
	})
	return func(g grant) bool {
		isActor, isTarget := isUser, isProject
		if g.form&toGroup != 0 {
			isActor = isGroup
		}
		if g.form&onDomain != 0 {
			isTarget = isDomain
		}
		return isGlobalRole(g.role) && isActor(g.actor) && (g.form&onSystem != 0 || isTarget(g.target))
	}
}

func (p *planner) checkPut(put wanted, changed, deletes, reshapes bool) {
	var err error
	if changed {
		err = p.after.checkName(put.Record)
	}
	if err == nil && !p.AllowDangling && (changed || reshapes && p.before.checkConstraints(put.Record) == nil) {
		err = p.after.checkConstraints(put.Record)
	}
	if err != nil {
		p.add(put.at, "%s: %w", put.Record, err)
	}
	if p.AllowDangling || !changed && !deletes {
		return
	}
	for _, reference := range put.Record.references() {
		switch {
		case p.after.has(reference):
		case p.before.has(reference):
			p.add(put.at, "%s needs %s, which would be deleted; remove both or neither", put.Record, reference)
		case changed && p.full():
			p.more++
		case changed:
			p.add(put.at, "%s: %w", put.Record, p.after.NotFound(reference))
		}
	}
}
