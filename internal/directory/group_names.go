package directory

import "slices"

// GroupNames returns the names of a subject's groups, sorted, and never nil.
// Groups of two domains that share a name are listed once.
func (s *Snapshot) GroupNames(subject Subject) []string {
	names := []string{}
	for _, actor := range s.actors(make([]side, 0, 16), subject) {
		if actor.form == toGroup {
			names = append(names, s.groups.at(actor.id).Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
