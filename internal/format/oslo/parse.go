// Package oslo reads oslo.policy files and translates their rules to Rego.
//
// It follows oslo.policy 6.0, except that it refuses the authoring mistakes
// that oslo.policy lets through.
package oslo

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// MaxDepth bounds how deeply one rule may nest parentheses and nots, and how
// long a chain of rule: references may be.
const MaxDepth = 200

type operator uint8

const (
	never operator = iota
	always
	test
	reference
	not
	and
	or
)

// expr is a parsed rule. It has the shape that oslo.policy gives it, because
// oslo.policy compares shapes to tell whether a deprecated rule was changed.
type expr struct {
	op       operator
	check    *Check // of a test
	rule     string // of a reference
	operands []*expr
}

// join combines operands with and or or. One operand stands for itself.
func join(op operator, operands []*expr) *expr {
	if len(operands) == 1 {
		return operands[0]
	}
	return &expr{op: op, operands: operands}
}

func (e *expr) equal(other *expr) bool {
	return e.op == other.op && e.rule == other.rule && (e.op != test || e.check.Text == other.check.Text) &&
		slices.EqualFunc(e.operands, other.operands, (*expr).equal)
}

// leaves visits the tests, references and constants from left to right.
func (e *expr) leaves(visit func(*expr)) {
	if len(e.operands) == 0 {
		visit(e)
	}
	for _, operand := range e.operands {
		operand.leaves(visit)
	}
}

// String writes the expression in oslo.policy's language.
func (e *expr) String() string { return e.abridged(-1) }

// abridged is String with "…" for what lies more than depth groups down.
func (e *expr) abridged(depth int) string {
	operands := make([]string, len(e.operands))
	for i, operand := range e.operands {
		switch {
		case operand.op != and && operand.op != or:
			operands[i] = operand.abridged(depth)
		case depth == 0:
			operands[i] = "(…)"
		default:
			operands[i] = "(" + operand.abridged(depth-1) + ")"
		}
	}
	switch e.op {
	case always:
		return "@"
	case test:
		return e.check.Text
	case reference:
		return "rule:" + e.rule
	case not:
		return "not " + operands[0]
	case and:
		return strings.Join(operands, " and ")
	case or:
		return strings.Join(operands, " or ")
	default:
		return "!"
	}
}

// isSpace is Python's str.isspace, which takes in four control characters.
func isSpace(r rune) bool { return unicode.IsSpace(r) || r >= 0x1c && r <= 0x1f }

// tokenize splits a rule as oslo.policy does: at white space alone, and then
// peels parentheses off the ends of each word.
func tokenize(text string) ([]string, error) {
	var tokens []string
	for word := range strings.FieldsFuncSeq(text, isSpace) {
		opened := strings.TrimLeft(word, "(")
		bare := strings.TrimRight(opened, ")")
		if n := len(opened); n >= 2 && opened[0] == opened[n-1] && (opened[0] == '"' || opened[0] == '\'') {
			return nil, fmt.Errorf("%s starts and ends with a quote, so it is not read as a check; remove the quotes, or keep only those left of the colon", opened)
		}
		tokens = append(tokens, slices.Repeat([]string{"("}, len(word)-len(opened))...)
		if lower := strings.ToLower(bare); isKeyword(lower) {
			tokens = append(tokens, lower)
		} else if bare != "" {
			tokens = append(tokens, bare)
		}
		tokens = append(tokens, slices.Repeat([]string{")"}, len(opened)-len(bare))...)
	}
	return tokens, nil
}

func isKeyword(word string) bool { return word == "and" || word == "or" || word == "not" }

// parseText reads a rule written as text.
func parseText(text string) (*expr, error) {
	if text == "" {
		return &expr{op: always}, nil
	}
	tokens, err := tokenize(text)
	if err != nil {
		return nil, err
	}
	if len(tokens) == 0 {
		return nil, errors.New(`it holds only white space; write "@" to allow everyone or "!" to allow no one`)
	}
	p := parser{tokens: tokens}
	parsed, err := p.alternatives(0)
	switch {
	case err != nil:
		return nil, err
	case p.accept(")"):
		return nil, errors.New(`a ")" closes nothing; remove it, or add the "(" at the start of a word`)
	case p.next < len(tokens):
		return nil, p.missingOperator()
	}
	return parsed, nil
}

type parser struct {
	tokens []string
	next   int
}

func (p *parser) accept(token string) bool {
	found := p.next < len(p.tokens) && p.tokens[p.next] == token
	if found {
		p.next++
	}
	return found
}

func (p *parser) missingOperator() error {
	before, after := p.tokens[p.next-1], p.tokens[p.next]
	if strings.HasSuffix(before, ":") {
		return fmt.Errorf("a space splits the check %q; remove it", before+" "+after)
	}
	return fmt.Errorf(`%q follows %q; join checks with "and" or "or", with a space on each side`, after, before)
}

func (p *parser) alternatives(depth int) (*expr, error) {
	var alternatives []*expr
	for more := true; more; more = p.accept("or") {
		var terms []*expr
		for more := true; more; more = p.accept("and") {
			term, err := p.term(depth)
			if err != nil {
				return nil, err
			}
			terms = append(terms, term)
		}
		// After an or, oslo.policy extends a leading (a and b) rather than nest it.
		if len(alternatives) > 0 && terms[0].op == and {
			terms = slices.Concat(terms[0].operands, terms[1:])
		}
		alternatives = append(alternatives, join(and, terms))
	}
	return join(or, alternatives), nil
}

func (p *parser) term(depth int) (*expr, error) {
	switch {
	case depth > MaxDepth:
		return nil, fmt.Errorf("it nests deeper than the limit of %d levels; flatten it", MaxDepth)
	case p.next == len(p.tokens):
		return nil, fmt.Errorf("it ends after %q; add a check, or remove that", p.tokens[p.next-1])
	case p.accept("not"):
		operand, err := p.term(depth + 1)
		if err != nil {
			return nil, err
		}
		return &expr{op: not, operands: []*expr{operand}}, nil
	case p.accept("("):
		group, err := p.alternatives(depth + 1)
		switch {
		case err != nil || p.accept(")"):
			return group, err
		case p.next < len(p.tokens):
			return nil, p.missingOperator()
		}
		return nil, errors.New(`a "(" is never closed; add the ")" at the end of a word`)
	}
	word := p.tokens[p.next]
	if word == ")" || isKeyword(word) {
		return nil, fmt.Errorf("a check is missing before %q; add one, or remove that", word)
	}
	p.next++
	return parseCheck(word)
}
