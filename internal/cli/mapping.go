package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/mapping"
)

func mappingCommand() *cobra.Command {
	return group("mapping", "Try mapping rules", mappingEvalCommand())
}

// mappingAnswer has a result, or an error code with a message.
type mappingAnswer struct {
	Result  *mapping.Result `json:"result,omitempty"`
	Error   string          `json:"error,omitempty"`
	Message string          `json:"message,omitempty"`
}

func mappingEvalCommand() *cobra.Command {
	var rulesFile, certFile, schemaVersion string
	cmd := &cobra.Command{
		Use:   "eval --rules FILE (--cert PEM | --batch FILE)",
		Short: "Show the user and groups that rules make of a certificate",
		Long: `Show the user and groups that rules make of a certificate. Neither the
certificate's trust nor the directory is consulted; "keyway explain" does that.

A batch line is {"attributes": {"NAME": VALUE}}. A value that is a string is
split at ";", as in Keystone; a list of strings is taken as it is.`,
		Args:    operands(),
		Example: "  keyway mapping eval --rules rules.yaml --cert alex.pem",
	}
	cmd.Flags().StringVar(&rulesFile, "rules", "", "the `FILE` of rules: a list, {rules} or {mapping: {rules}}, in YAML or JSON")
	cmd.Flags().StringVar(&certFile, "cert", "", "the certificate, in a `PEM` or DER file")
	cmd.Flags().StringVar(&schemaVersion, "schema-version", "", "the schema `VERSION` of rules that are a bare list: 1.0 (the default), 2.0 or 3.0")
	asJSON, batch := addJSONFlag(cmd), addBatchFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if rulesFile == "" || (certFile == "") == (*batch == "") {
			return errors.New("give --rules FILE and one of --cert PEM and --batch FILE")
		}
		rules, err := readMapping(rulesFile, schemaVersion)
		if err != nil {
			return err
		}
		if *batch != "" {
			return runBatch(cmd, *batch, func(question mappingQuestion) (mappingAnswer, error) {
				attributes, err := question.attributes()
				return evaluateMapping(rules, attributes), err
			})
		}
		certificate, err := readCertificate(cmd, certFile)
		if err != nil {
			return err
		}
		return evaluateMapping(rules, certificate.Attributes()).print(cmd.OutOrStdout(), *asJSON)
	}
	return cmd
}

// readMapping parses a file of rules and gives each mistake its line.
func readMapping(path, schemaVersion string) (*mapping.Mapping, error) {
	document, err := textfile.Single(path)
	if err != nil {
		return nil, err
	}
	var text json.RawMessage
	if err := textfile.Bind(path, document, &text); err != nil {
		return nil, err
	}
	if schemaVersion != "" {
		if document.Kind != yaml.SequenceNode {
			return nil, fmt.Errorf("--schema-version is for a bare list of rules; write schema_version beside the rules in %s", path)
		}
		text = fmt.Appendf(nil, `{"schema_version": %q, "rules": %s}`, schemaVersion, text)
	}
	rules, err := mapping.Parse(text)
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		var placed []error
		for _, mistake := range joined.Unwrap() {
			at := textfile.Position{File: path}
			if rule, ok := errors.AsType[*mapping.RuleError](mistake); ok {
				at.Line = lineAt(document, rule.Path)
			}
			if document.Kind == yaml.SequenceNode && strings.Contains(mistake.Error(), "needs schema_version") {
				mistake = fmt.Errorf("%w; give it with --schema-version", mistake)
			}
			placed = append(placed, at.Errorf("%w", mistake))
		}
		return nil, errors.Join(placed...)
	}
	return rules, err
}

// lineAt follows keys and indexes as far as they lead, and returns the line reached.
func lineAt(node *yaml.Node, path []string) int {
	line := node.Line
	for _, step := range path {
		if index, err := strconv.Atoi(step); err == nil && node.Kind == yaml.SequenceNode && index < len(node.Content) {
			node = node.Content[index]
			line = node.Line
			continue
		}
		for i := 0; node.Kind == yaml.MappingNode && i < len(node.Content); i += 2 {
			if key := node.Content[i]; key.Value == step {
				node, line = node.Content[i+1], key.Line
				break
			}
		}
	}
	return line
}

type mappingQuestion struct {
	Attributes map[string]json.RawMessage `json:"attributes"`
}

func (q mappingQuestion) attributes() (mapping.Attributes, error) {
	if q.Attributes == nil {
		return nil, errors.New(`expected {"attributes": {"NAME": "value"}}`)
	}
	attributes := mapping.Attributes{}
	for name, raw := range q.Attributes {
		var values []string
		var text string
		switch {
		case json.Unmarshal(raw, &values) == nil:
			attributes[name] = values
		case json.Unmarshal(raw, &text) == nil:
			attributes[name] = strings.Split(text, ";")
		default:
			return nil, fmt.Errorf("the attribute %s must be a string or a list of strings, not %s", name, raw)
		}
	}
	return attributes, nil
}

func evaluateMapping(rules *mapping.Mapping, attributes mapping.Attributes) mappingAnswer {
	switch result, err := rules.Evaluate(attributes); {
	case errors.Is(err, mapping.ErrNoMatch):
		return mappingAnswer{Error: "no_match", Message: err.Error()}
	case err != nil:
		return mappingAnswer{Error: "mapping_failed", Message: err.Error()}
	default:
		return mappingAnswer{Result: &result}
	}
}

func (a mappingAnswer) print(out io.Writer, asJSON bool) error {
	switch {
	case asJSON:
		if err := printJSON(out, a); err != nil {
			return err
		}
	case a.Result == nil:
		fmt.Fprintln(out, strings.NewReplacer(": rules[", ":\n  rules[", "; rules[", "\n  rules[").Replace(a.Message))
	default:
		printMapped(out, a.Result)
	}
	if a.Result == nil {
		return errDenied
	}
	return nil
}

func printMapped(out io.Writer, result *mapping.Result) {
	user := result.User
	fmt.Fprintf(out, "user     %s%s%s%s%s\n", user.Type, labelled("id", user.ID), labelled("name", user.Name), labelled("email", user.Email), inDomain(user.Domain))
	for _, id := range result.GroupIDs {
		fmt.Fprintf(out, "group    id %q\n", id)
	}
	for _, named := range result.GroupNames {
		fmt.Fprintf(out, "group    name %q%s\n", named.Name, inDomain(named.Domain))
	}
	for _, project := range result.Projects {
		fmt.Fprintf(out, "project  name %q%s", project.Name, inDomain(project.Domain))
		for _, role := range project.Roles {
			fmt.Fprint(out, labelled("role", role.Name))
		}
		fmt.Fprintln(out)
	}
}

// labelled returns `, label "value"`, or nothing for an empty value.
func labelled(label, value string) string {
	if value == "" {
		return ""
	}
	return fmt.Sprintf(", %s %q", label, value)
}

func inDomain(domain mapping.Domain) string {
	return labelled("domain id", domain.ID) + labelled("domain name", domain.Name)
}
