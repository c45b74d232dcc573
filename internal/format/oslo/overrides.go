package oslo

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/format/textfile"
)

// readOverrides returns the rules of the policy file and folders, in the order
// in which they apply.
func readOverrides(files Files) ([]*Rule, error) {
	var paths []string
	var errs []error
	if files.Policy != "" {
		paths = append(paths, files.Policy)
	}
	for _, dir := range files.Dirs {
		found, err := listFiles(dir)
		paths, errs = append(paths, found...), append(errs, err)
	}
	var rules []*Rule
	for _, path := range paths {
		content, readErr := textfile.ReadRaw(path)
		found, err := readRuleFile(File{path, content})
		rules, errs = append(rules, found...), append(errs, readErr, err)
	}
	for _, file := range files.Packed {
		found, err := readRuleFile(file)
		rules, errs = append(rules, found...), append(errs, err)
	}
	return rules, errors.Join(errs...)
}

// listFiles lists what oslo.policy loads from a folder: every file whatever its
// extension, sorted, without dot files or subfolders.
func listFiles(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot list the policy folder: %w", err)
	}
	var paths []string
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		// A broken link stays in the list, so that reading it reports the loss.
		if info, err := os.Stat(path); !strings.HasPrefix(entry.Name(), ".") && (err != nil || !info.IsDir()) {
			paths = append(paths, path)
		}
	}
	return paths, nil
}

// document is a YAML or JSON file with at most one document.
type document struct {
	name  string
	lines []string
	root  *yaml.Node // nil if the file holds nothing but comments
}

func parseDocument(name string, text []byte) (document, error) {
	parsed := document{name: name, lines: strings.Split(string(text), "\n")}
	roots, err := textfile.Parse(name, text)
	if len(roots) > 1 {
		return parsed, parsed.at(roots[1]).Errorf("a second YAML document starts here, but a policy is one; remove the --- above")
	} else if len(roots) == 1 {
		parsed.root = roots[0]
	}
	return parsed, err
}

func (d document) at(node *yaml.Node) textfile.Position {
	return textfile.Position{File: d.name, Line: node.Line}
}

func readRuleFile(raw File) ([]*Rule, error) {
	text, err := textfile.Decode(raw.Name, raw.Content)
	if err != nil {
		return nil, err
	}
	file, err := parseDocument(raw.Name, text)
	if err != nil || file.root == nil {
		return nil, err
	}
	return file.rules()
}

// rules reads a mapping of names to rules. A rule with a mistake is returned as
// "!" beside the error, so that the mistakes of the others are still found.
func (d document) rules() ([]*Rule, error) {
	if d.root.Kind != yaml.MappingNode {
		return nil, d.at(d.root).Errorf(`a policy file maps names to rules, as in "orders:get": "role:reader"; a list of registered rules belongs in defaults`)
	}
	var errs []error
	distinct, earlier := &yaml.Node{Kind: yaml.MappingNode}, map[string]textfile.Entry{}
	for i := 0; i < len(d.root.Content); i += 2 {
		key, value := d.root.Content[i], d.root.Content[i+1]
		if first, repeated := earlier[key.Value]; repeated && key.Tag != "!!merge" {
			if !d.isSameRule(first.Value, value) {
				errs = append(errs, d.at(key).Errorf("rule %q: it is already defined on line %d, differently; keep one", key.Value, first.Key.Line))
			}
			continue
		}
		distinct.Content, earlier[key.Value] = append(distinct.Content, key, value), textfile.Entry{Key: key, Value: value}
	}
	entries, err := textfile.Entries(d.name, distinct)
	errs = append(errs, err)
	rules := make([]*Rule, len(entries))
	for i, entry := range entries {
		rule := &Rule{Name: entry.Key.Value, Text: entry.Value.Value, Position: d.at(entry.Key)}
		if rule.expr, err = d.parseRule(entry.Value); err != nil {
			rule.expr, errs = &expr{op: never}, append(errs, rule.errorf("%w", err))
		} else if entry.Value.Kind == yaml.SequenceNode {
			rule.Text = rule.expr.String()
		}
		rules[i] = rule
	}
	return rules, errors.Join(errs...)
}

func (d document) isSameRule(a, b *yaml.Node) bool {
	first, firstErr := d.parseRule(a)
	second, secondErr := d.parseRule(b)
	return firstErr == nil && secondErr == nil && first.String() == second.String()
}

func (d document) parseRule(node *yaml.Node) (*expr, error) {
	if node.Kind == yaml.SequenceNode {
		return d.parseList(node)
	}
	text, err := d.text(node)
	if err != nil {
		return nil, err
	}
	return parseText(text)
}

// parseList reads the legacy form: any of the outer items, all of the inner ones.
func (d document) parseList(list *yaml.Node) (*expr, error) {
	if len(list.Content) == 0 {
		return &expr{op: always}, nil
	}
	var alternatives []*expr
	for _, outer := range list.Content {
		items := outer.Content
		if outer.Kind != yaml.SequenceNode {
			if text, err := d.text(outer); err != nil {
				return nil, err
			} else if text != "" {
				items = []*yaml.Node{outer}
			}
		}
		terms := make([]*expr, len(items))
		for i, item := range items {
			text, err := d.text(item)
			if err == nil {
				terms[i], err = parseCheck(text)
			}
			if err != nil {
				return nil, err
			}
		}
		if len(terms) > 0 {
			alternatives = append(alternatives, join(and, terms))
		}
	}
	if len(alternatives) == 0 {
		return &expr{op: never}, nil
	}
	return join(or, alternatives), nil
}

// leadingTag matches a value that starts with a YAML tag other than !!str.
var leadingTag = regexp.MustCompile(`^(?:&\S+\s+)?!(?:$|[^!])`)

// text returns the text of a node, or says why it is not text.
func (d document) text(node *yaml.Node) (string, error) {
	// The YAML parser drops a lone "!", so only the source shows it.
	if node.Line >= 1 && node.Line <= len(d.lines) && node.Column >= 1 {
		line := d.lines[node.Line-1]
		if strings.Contains(line, "!") && leadingTag.MatchString(skipRunes(line, node.Column-1)) {
			return "", errors.New(`YAML reads an unquoted ! as a tag and drops it; write "!" in quotes to allow no one, or "not" to negate`)
		}
	}
	found := node.Value
	switch {
	case node.Kind == yaml.ScalarNode && node.ShortTag() == "!!str":
		return node.Value, nil
	case node.Kind == yaml.MappingNode:
		found = "a mapping"
	case node.Kind == yaml.SequenceNode:
		found = "a third level of lists"
	case node.Value == "":
		found = "an empty value"
	}
	return "", fmt.Errorf(`%s is not a rule; write checks in quotes, "@" to allow everyone or "!" to allow no one`, found)
}

func skipRunes(text string, count int) string {
	for i := range text {
		if count--; count < 0 {
			return text[i:]
		}
	}
	return ""
}
