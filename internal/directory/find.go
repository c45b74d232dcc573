package directory

import (
	"fmt"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
)

// NotFoundError says that a record does not exist, with a guess at what was meant.
type NotFoundError struct {
	Record Record
	hint   string
}

func (e *NotFoundError) Error() string { return e.Record.String() + " does not exist" + e.hint }

// Find returns the id of the record that a person means by text: the one with
// that id, or else the only one with that name. like is any record of the kind.
// A domainID narrows the search to one domain.
func (s *Snapshot) Find(like Record, text, domainID string) (string, error) {
	table, _ := s.tableOf(like)
	if entry, exists := table.entry(text); exists && (domainID == "" || namespaceOf(entry.Record) == domainID) {
		return text, nil
	}
	// Without a domain this finds a domain, or a global role, which comes before the specific ones.
	ids := table.idsNamed(domainID, text)
	if len(ids) == 0 && domainID == "" {
		for domain := range s.Domains() {
			ids = append(ids, table.idsNamed(domain.ID, text)...)
		}
	}
	switch len(ids) {
	case 0:
		return "", &NotFoundError{Record: decodeIdentified(like.Kind(), text, "")}
	case 1:
		return ids[0], nil
	}
	return "", fmt.Errorf("%d domains have a %s named %q; give its domain too, or one of the ids %s", len(ids), like.Kind(), text, strings.Join(ids[:min(len(ids), 5)], ", "))
}

// NotFound explains a reference to nothing. It reads every record of the kind.
func (s *Snapshot) NotFound(reference Record) *NotFoundError {
	table, id := s.tableOf(reference)
	var ids []string
	for candidate := range table.identities {
		if candidate.id == id {
			return &NotFoundError{reference, fmt.Sprintf(" there; it is in domain %q", candidate.namespace)}
		}
		if candidate.name == id {
			return &NotFoundError{reference, fmt.Sprintf("; the one with that name has the id %q", candidate.id)}
		}
		ids = append(ids, candidate.id)
	}
	return &NotFoundError{reference, suggest.Hint(id, ids)}
}

func (s *Snapshot) has(reference Record) bool {
	table, id := s.tableOf(reference)
	return table.has(id)
}

// dangling lists the records that name one which does not exist, with that one.
func (s *Snapshot) dangling(yield func(entry Entry, missing Record) bool) {
	for entry := range s.Entries() {
		for _, reference := range entry.Record.references() {
			if s.has(reference) {
				continue
			}
			if !yield(entry, reference) {
				return
			}
			break
		}
	}
}
