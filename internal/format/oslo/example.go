package oslo

import (
	"fmt"
	"slices"
	"strings"
)

// Example is a caller and a complete target, as decoded JSON.
type Example struct {
	Credentials map[string]any `json:"credentials"`
	Target      map[string]any `json:"target"`
	// Assuming lists what else must be so, such as the outcome of an http: check.
	Assuming []string `json:"assuming,omitempty"`
}

// solution groups the terms that a set of claims makes equal.
type solution struct {
	claims  []claim
	parents map[term]term // lead to a group's root, which is its constant if it has one
	values  map[term]string
	counts  map[string]int
}

// solve reports whether the claims can all be true. Without nulls, no key of
// the target may be null.
func solve(claims []claim, nulls bool, implied ImpliedRoles) (*solution, bool) {
	s := &solution{claims: slices.Clip(claims), parents: map[term]term{}}
	for _, c := range claims {
		left, right := s.root(c.left), s.root(c.right)
		switch {
		case c.kind != equalAtom || !c.holds || left == right:
		case left.source == constantTerm && right.source == constantTerm:
			return nil, false
		case left.source < right.source:
			s.parents[right] = left
		default:
			s.parents[left] = right
		}
	}
	for _, c := range claims {
		if role := s.root(c.right); c.kind == memberAtom && c.holds && c.left.name == "roles" && role.source == constantTerm {
			for _, other := range implied[fold(role.name)] {
				s.claims = append(s.claims, claim{atom{memberAtom, c.left, constant(other)}, true})
			}
		}
	}
	members := map[[2]term]bool{}
	for _, c := range s.claims {
		right := s.root(c.right)
		if c.kind == equalAtom && !c.holds && s.root(c.left) == right || !nulls && c.right.source == targetTerm && right == constant(None) {
			return nil, false
		}
		if c.kind == memberAtom {
			if c.left.name == "roles" && right.source == constantTerm {
				right.name = fold(right.name)
			}
			if holds, claimed := members[[2]term{c.left, right}]; claimed && holds != c.holds {
				return nil, false
			}
			members[[2]term{c.left, right}] = c.holds
		}
	}
	return s, true
}

func (s *solution) root(t term) term {
	for {
		parent, hasParent := s.parents[t]
		if !hasParent {
			return t
		}
		t = parent
	}
}

// text returns the value of a term, making one up if no claim fixes it.
func (s *solution) text(t term) string {
	root := s.root(t)
	if root.source == constantTerm {
		return root.name
	}
	for s.values[root] == "" {
		words := strings.FieldsFunc(strings.TrimSuffix(root.name, "id"), func(r rune) bool { return r < 'a' || r > 'z' })
		kind := slices.Insert(words, 0, "value")[len(words)]
		s.counts[kind]++
		made := constant(fmt.Sprintf("%s-%d", kind, s.counts[kind]))
		if !slices.ContainsFunc(s.claims, func(c claim) bool { return c.left == made || c.right == made }) {
			s.values[root] = made.name
		}
	}
	return s.values[root]
}

func (s *solution) value(t term) any {
	text := s.text(t)
	if value, isSpecial := map[string]any{None: nil, "True": true, "False": false}[text]; isSpecial {
		return value
	}
	return text
}

func (s *solution) example() *Example {
	s.values, s.counts = map[term]string{}, map[string]int{}
	example := &Example{Credentials: map[string]any{"roles": []any{}}, Target: map[string]any{}}
	lists := map[string][]any{}
	for _, c := range s.claims {
		switch {
		case c.kind == opaqueAtom:
			example.Assuming = append(example.Assuming, fmt.Sprintf("%s is %t", printable(c.left.name), c.holds))
		case c.kind == flagAtom:
			example.setCredential(c.left.name, c.holds)
		case c.kind == memberAtom && c.holds && !slices.Contains(lists[c.left.name], any(s.text(c.right))):
			lists[c.left.name] = append(lists[c.left.name], s.text(c.right))
			example.setCredential(c.left.name, lists[c.left.name])
		// A part of the token that need not match is left out, since it might not exist in this scope.
		case c.kind == equalAtom && c.left.source == credentialTerm && (c.holds || !strings.Contains(c.left.name, ".")):
			example.setCredential(c.left.name, s.value(c.left))
		}
		if c.right.source == targetTerm {
			example.Target[c.right.name] = s.value(c.right)
		}
		if c.right.source == credentialTerm {
			example.setCredential(c.right.name, s.value(c.right))
		}
	}
	return example
}

func (e *Example) setCredential(path string, value any) {
	holder, names := e.Credentials, strings.Split(path, ".")
	for _, name := range names[:len(names)-1] {
		inner, isObject := holder[name].(map[string]any)
		if !isObject {
			inner = map[string]any{}
			holder[name] = inner
		}
		holder = inner
	}
	holder[names[len(names)-1]] = value
}
