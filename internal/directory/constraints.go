package directory

import (
	"errors"
	"fmt"
)

// checkName refuses a name that another record in the same domain has.
func (s *Snapshot) checkName(record Record) error {
	if named, ok := record.(identified); ok {
		table, id := s.tableOf(record)
		for _, other := range table.idsNamed(named.identity().namespace, named.identity().name) {
			if other != id {
				return fmt.Errorf("the name %q is taken by %s %q; rename one", named.identity().name, record.Kind(), other)
			}
		}
	}
	return nil
}

// checkConstraints applies Keystone's rules about a record and those that it names. A
// change to one of those can break them later, so a directory may hold records that break them.
func (s *Snapshot) checkConstraints(record Record) error {
	switch record := record.(type) {
	case Project:
		return s.checkAncestors(record)
	case Role:
		for _, id := range record.Implies {
			if implied, _ := s.Role(id); implied.DomainID != "" && record.DomainID == "" {
				return fmt.Errorf("a global role cannot imply %s, which is specific to domain %q", implied, implied.DomainID)
			}
		}
	case Assignment:
		role, _ := s.Role(record.RoleID)
		if role.DomainID == "" {
			return nil
		}
		project, known := s.Project(record.ProjectID)
		if record.System || known && project.DomainID != role.DomainID {
			return fmt.Errorf("the role is specific to domain %q, and cannot be granted outside it", role.DomainID)
		}
	}
	return nil
}

func (s *Snapshot) checkAncestors(project Project) error {
	above := project
	for range maxDepth {
		var exists bool
		switch above, exists = s.Project(above.ParentID); {
		case !exists:
			return nil
		case above.ID == project.ID:
			return errors.New("it would be its own ancestor; change a parent_id")
		case above.DomainID != project.DomainID:
			return fmt.Errorf("its ancestor %q is in another domain, %q", above.ID, above.DomainID)
		}
	}
	return fmt.Errorf("its parents loop, or are nested deeper than the limit of %d", maxDepth)
}

// isSound reports whether an edit could put every record without AllowDangling.
func (s *Snapshot) isSound() bool {
	for range s.dangling {
		return false
	}
	for entry := range s.Entries() {
		if s.checkConstraints(entry.Record) != nil {
			return false
		}
	}
	return true
}
