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
	after := translation{from: p.changes.symbols, symbolOf: p.after.symbols.find}
	for i, put := range p.puts {
		if (p.changed[i] || deletes || reshapes) && (!put.isGrant() || !p.AllowDangling && !p.after.plainlyFits(after.grant(put.grant))) {
			p.checkPut(p.wanted(put), p.changed[i], deletes, reshapes)
		}
	}
}

// plainlyFits reports whether all that a grant names exists, and its role is global.
func (s *Snapshot) plainlyFits(g grant) bool {
	switch role := s.roles.at(g.role); {
	case role == nil || role.DomainID != "":
		return false
	case g.form&toGroup != 0 && s.groups.at(g.actor) == nil, g.form&toGroup == 0 && s.users.at(g.actor) == nil:
		return false
	case g.form&onDomain != 0:
		return s.domains.at(g.target) != nil
	}
	return g.form&onSystem != 0 || s.projects.at(g.target) != nil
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
