package oslo

// Path returns the dotted path of the credential that the check compares, split, or nil.
func (c *Check) Path() []string { return c.path }

// Passing lists the values of the check's one target key with which it holds.
// It reports false unless the right side is that key and nothing else.
func (c *Check) Passing(facts Facts) (values []string, listed bool) {
	if _, isSole := c.right.soleKey(); !isSole {
		return nil, false
	}
	add := func(value any) {
		if value != nil {
			values = append(values, Text(value))
		}
	}
	switch c.kind {
	case literalCheck:
		add(c.left)
	case roleCheck:
		roles, _ := facts.Credential("roles")
		follow(roles, nil, add)
	default:
		c.values(facts, add)
	}
	return values, true
}
