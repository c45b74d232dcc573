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

// world groups the terms that a set of claims makes equal.
type world struct {
	claims  []claim
	parents map[term]term // lead to a group's root, which is its constant if it has one
	values  map[term]string
	counts  map[string]int
}

// newWorld reports whether the claims can all be true. Without nulls, no key of
// the target may be null.
func newWorld(claims []claim, nulls bool, implied ImpliedRoles) (*world, bool) {
	w := &world{claims: slices.Clip(claims), parents: map[term]term{}}
	for _, c := range claims {
		left, right := w.root(c.left), w.root(c.right)
		switch {
		case c.kind != equalAtom || !c.holds || left == right:
		case left.source == constantTerm && right.source == constantTerm:
			return nil, false
		case left.source < right.source:
			w.parents[right] = left
		default:
			w.parents[left] = right
		}
	}
	for _, c := range claims {
		if role := w.root(c.right); c.kind == memberAtom && c.holds && c.left.name == "roles" && role.source == constantTerm {
			for _, other := range implied[fold(role.name)] {
				w.claims = append(w.claims, claim{atom{memberAtom, c.left, constant(other)}, true})
			}
		}
	}
	members := map[[2]term]bool{}
	for _, c := range w.claims {
		right := w.root(c.right)
		if c.kind == equalAtom && !c.holds && w.root(c.left) == right || !nulls && c.right.source == targetTerm && right == constant(None) {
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
	return w, true
}

func (w *world) root(t term) term {
	for {
		parent, hasParent := w.parents[t]
		if !hasParent {
			return t
		}
		t = parent
	}
}

// text returns the value of a term, making one up if no claim fixes it.
func (w *world) text(t term) string {
	root := w.root(t)
	if root.source == constantTerm {
		return root.name
	}
	for w.values[root] == "" {
		words := strings.FieldsFunc(strings.TrimSuffix(root.name, "id"), func(r rune) bool { return r < 'a' || r > 'z' })
		kind := slices.Insert(words, 0, "value")[len(words)]
		w.counts[kind]++
		made := constant(fmt.Sprintf("%s-%d", kind, w.counts[kind]))
		if !slices.ContainsFunc(w.claims, func(c claim) bool { return c.left == made || c.right == made }) {
			w.values[root] = made.name
		}
	}
	return w.values[root]
}

func (w *world) value(t term) any {
	text := w.text(t)
	if value, isSpecial := map[string]any{None: nil, "True": true, "False": false}[text]; isSpecial {
		return value
	}
	return text
}

func (w *world) example() *Example {
	w.values, w.counts = map[term]string{}, map[string]int{}
	example := &Example{Credentials: map[string]any{"roles": []any{}}, Target: map[string]any{}}
	lists := map[string][]any{}
	for _, c := range w.claims {
		switch {
		case c.kind == opaqueAtom:
			example.Assuming = append(example.Assuming, fmt.Sprintf("%s is %t", printable(c.left.name), c.holds))
		case c.kind == flagAtom:
			example.setCredential(c.left.name, c.holds)
		case c.kind == memberAtom && c.holds && !slices.Contains(lists[c.left.name], any(w.text(c.right))):
			lists[c.left.name] = append(lists[c.left.name], w.text(c.right))
			example.setCredential(c.left.name, lists[c.left.name])
		// A part of the token that need not match is left out, since it might not exist in this scope.
		case c.kind == equalAtom && c.left.source == credentialTerm && (c.holds || !strings.Contains(c.left.name, ".")):
			example.setCredential(c.left.name, w.value(c.left))
		}
		if c.right.source == targetTerm {
			example.Target[c.right.name] = w.value(c.right)
		}
		if c.right.source == credentialTerm {
			example.setCredential(c.right.name, w.value(c.right))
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
