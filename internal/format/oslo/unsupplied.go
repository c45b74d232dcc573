package oslo

import "slices"

// Undecided is the value of a credential that exists and is not known. A check on it is unknown.
type Undecided struct{}

// LeaveToService makes unknown each check on a credential that the facts, which
// must have all that can be supplied, lack. The service may add such a one, so
// false would be a guess. It returns their paths. Call it before the policy is used.
func (p *Policy) LeaveToService(facts Facts) (paths []string) {
	for _, rule := range p.rules {
		rule.expr.leaves(func(leaf *expr) {
			if leaf.op != test || leaf.check.kind != credentialCheck {
				return
			}
			found := false
			if blocked := leaf.check.values(facts, func(any) { found = true }); !found && !blocked {
				paths = append(paths, leaf.check.left)
				*leaf.check = Check{Text: leaf.check.Text, kind: externalCheck}
			}
		})
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}
