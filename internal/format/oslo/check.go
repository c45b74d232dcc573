package oslo

import (
	"errors"
	"fmt"
	"strings"
)

// maxPathLength bounds a path into the credentials, whose Rego nests as deep.
const maxPathLength = 40

type checkKind uint8

const (
	roleCheck       checkKind = iota // role:admin
	credentialCheck                  // project_id:%(project_id)s
	literalCheck                     // 'public':%(visibility)s
	externalCheck                    // http:, https: and field:, which only the service can decide
)

// Check is one comparison in a rule.
type Check struct {
	// Text is the check as written.
	Text string

	kind  checkKind
	left  string   // a credential's dotted path, or a literal's text
	path  []string // left, split
	right template
}

// TargetKeys lists the keys of the target that the check reads.
func (c *Check) TargetKeys() []string { return c.right.keys }

// Credential names the top-level credential that the check reads, or is "".
func (c *Check) Credential() string {
	switch c.kind {
	case roleCheck:
		return "roles"
	case credentialCheck:
		return c.path[0]
	default:
		return ""
	}
}

// parseCheck reads one word of a rule, or one item of a list.
func parseCheck(word string) (*expr, error) {
	left, right, hasColon := strings.Cut(word, ":")
	switch {
	case word == "@":
		return &expr{op: always}, nil
	case word == "!":
		return &expr{op: never}, nil
	case !hasColon:
		return nil, fmt.Errorf(`%q is not a check; write one such as role:NAME or rule:NAME, "@" for everyone or "!" for no one`, word)
	case left == "rule":
		return &expr{op: reference, rule: right}, nil
	case left == "http", left == "https", left == "field":
		return &expr{op: test, check: &Check{Text: word, kind: externalCheck}}, nil
	}
	check := &Check{Text: word, left: left}
	if literal, isLiteral := parseLiteral(left); isLiteral {
		check.kind, check.left = literalCheck, literal
	} else if !isPath(left) {
		return nil, fmt.Errorf("in %q, %q is neither a credential nor a Python literal; %s", word, left, leftSideFix(left))
	} else if left != "role" {
		check.kind, check.path = credentialCheck, strings.Split(left, ".")
	}
	if len(check.path) > maxPathLength {
		return nil, fmt.Errorf("the path %q has more than the limit of %d parts", left, maxPathLength)
	}
	var err error
	if check.right, err = parseTemplate(right); err != nil {
		return nil, fmt.Errorf("in %q, %w", word, err)
	}
	return &expr{op: test, check: check}, nil
}

func leftSideFix(left string) string {
	switch {
	case strings.HasPrefix(strings.ToLower(left), "not("):
		return `put a space after "not"`
	case strings.Contains(left, "%("):
		return "a target key belongs right of the colon"
	case strings.HasPrefix(left, "'"), strings.HasPrefix(left, `"`):
		return `quoted text must be closed before the first colon; write a colon in it as \x3a`
	case strings.ContainsFunc(left, isSpace), strings.Contains(left, "("):
		return "a list item is a single check, and a parenthesis must start or end a word"
	}
	return "a credential is a dotted path of Python names, none of them a keyword, such as token.user.id"
}

// template is the right side of a check: text with %(key)s placeholders.
type template struct {
	texts []string // one more than keys, since each key lies between two
	keys  []string
}

var errPlaceholder = errors.New("a % does not start a placeholder; write %(key)s for a target key, or %% for a percent sign")

func parseTemplate(source string) (template, error) {
	var parsed template
	var text strings.Builder
	for {
		before, after, found := strings.Cut(source, "%")
		text.WriteString(before)
		if !found {
			parsed.texts = append(parsed.texts, text.String())
			return parsed, nil
		}
		if rest, escaped := strings.CutPrefix(after, "%"); escaped {
			text.WriteByte('%')
			source = rest
			continue
		}
		end := closingParenthesis(after)
		if end < 0 || !strings.HasPrefix(after[end:], ")s") {
			return template{}, errPlaceholder
		}
		parsed.texts, parsed.keys = append(parsed.texts, text.String()), append(parsed.keys, after[1:end])
		text.Reset()
		source = after[end+len(")s"):]
	}
}

// closingParenthesis finds the partner of the "(" that text starts with, or returns -1.
func closingParenthesis(text string) int {
	depth := 0
	for i := range len(text) {
		switch {
		case text[i] == '(':
			depth++
		case depth == 0:
			return -1
		case text[i] == ')':
			if depth--; depth == 0 {
				return i
			}
		}
	}
	return -1
}

// constant returns the text of a template that has no placeholder.
func (t template) constant() (string, bool) {
	if len(t.texts) != 1 {
		return "", false
	}
	return t.texts[0], true
}

// soleKey returns the key of a template that is one placeholder and nothing else.
func (t template) soleKey() (string, bool) {
	if len(t.keys) != 1 || t.texts[0] != "" || t.texts[1] != "" {
		return "", false
	}
	return t.keys[0], true
}
