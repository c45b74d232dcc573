package cli

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/util"
	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/rego"
)

func policyCommand() *cobra.Command {
	return group("policy", "Translate, try and compare policies",
		policyTranslateCommand(), policyEvalCommand(), policyRoutesCommand(), policyDiffCommand(),
	)
}

// addPolicyFlags adds the flags that name an oslo policy.
func addPolicyFlags(cmd *cobra.Command) *oslo.Files {
	files := &oslo.Files{}
	flags := cmd.Flags()
	flags.StringVar(&files.Defaults, "defaults", "", "the service's registered rules: a `FILE` from oslopolicy-sample-generator or Horizon")
	flags.StringVar(&files.Policy, "policy", "", "a policy `FILE`, YAML or JSON, that overrides the defaults")
	flags.StringArrayVar(&files.Dirs, "policy-dir", nil, "a `FOLDER` like policy.d, which overrides the policy file; repeatable")
	flags.BoolVar(&files.LegacyDefaults, "legacy-defaults", false, "also accept deprecated defaults, like enforce_new_defaults = false")
	return files
}

// loadPolicy loads what the policy flags name, and prints its warnings.
func loadPolicy(cmd *cobra.Command, files *oslo.Files) (*rego.Policy, error) {
	if files.Defaults == "" && files.Policy == "" && len(files.Dirs) == 0 {
		return nil, errors.New("name the policy with --policy FILE, --defaults FILE or --policy-dir FOLDER")
	}
	policy, err := rego.Load(rego.Files{Defaults: files.Defaults, Policy: files.Policy, Dirs: files.Dirs, LegacyDefaults: files.LegacyDefaults})
	if err != nil {
		return nil, err
	}
	warnings := policy.Warnings()
	if files.Defaults == "" && oslo.IsDefaults(files.Policy) {
		warnings = append(warnings, files.Policy+": its rules are all commented out; to use a generated sample, name it with --defaults")
	}
	for _, warning := range warnings {
		warn(cmd.ErrOrStderr(), "%s", warning)
	}
	return policy, nil
}

func policyTranslateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "translate", Short: "Print an oslo policy as the Rego that the server runs", Args: operands(),
		Example: "  keyway policy translate --policy policy.yaml > policy.rego",
	}
	files := addPolicyFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		policy, err := loadPolicy(cmd, files)
		if err != nil {
			return err
		}
		_, err = io.WriteString(cmd.OutOrStdout(), policy.Source())
		return err
	}
	return cmd
}

// policyQuestion is a line of `policy eval --batch`.
type policyQuestion struct {
	Rule        *string        `json:"rule"`
	Credentials map[string]any `json:"credentials"`
	Target      map[string]any `json:"target"`
	Partial     bool           `json:"partial"`
}

func (q policyQuestion) question() (rego.Question, error) {
	if q.Rule == nil {
		return rego.Question{}, errors.New(`"rule" is missing`)
	}
	question := rego.Question{Rule: *q.Rule, Credentials: q.Credentials, Partial: q.Partial}
	oslo.RespellNumbers(question.Credentials)
	for _, key := range slices.Sorted(maps.Keys(q.Target)) {
		question.Target = append(question.Target, rego.Field{Key: key, Value: oslo.Text(q.Target[key])})
	}
	return question, nil
}

type policyAnswer struct {
	Decision string   `json:"decision"`
	Trace    []string `json:"trace,omitempty"`
}

func policyEvalCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "eval (RULE | --batch FILE)", Short: "Answer an oslo rule, and show which check decided", Args: optionalOperand("RULE"),
		Example: `  keyway policy eval --policy policy.yaml orders:get --credentials '{roles: [reader], project_id: shop}' --target '{project_id: shop}'`,
	}
	files, batch, asJSON := addPolicyFlags(cmd), addBatchFlag(cmd), addJSONFlag(cmd)
	credentials := cmd.Flags().String("credentials", "{}", "the caller: a JSON or YAML `OBJECT`, or a file that holds one")
	target := cmd.Flags().String("target", "{}", "the resource: a flat JSON or YAML `OBJECT`, or a file that holds one")
	partial := cmd.Flags().Bool("partial", false, "take a key that the target lacks as unknown, as the server does")
	trace := cmd.Flags().Bool("trace", false, "add the trace to JSON answers")
	for _, flag := range []string{"credentials", "target"} {
		cmd.MarkFlagsMutuallyExclusive("batch", flag)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if (len(args) == 1) == (*batch != "") {
			return errors.New("name one rule, or give questions with --batch FILE")
		}
		policy, err := loadPolicy(cmd, files)
		if err != nil {
			return err
		}
		forPeople := *batch == "" && !*asJSON
		answer := func(asked policyQuestion) (policyAnswer, error) {
			asked.Partial = asked.Partial || *partial
			return answerPolicyQuestion(cmd, policy, asked, *trace || forPeople)
		}
		if *batch != "" {
			return runBatch(cmd, *batch, answer)
		}
		asked := policyQuestion{Rule: &args[0]}
		if err := errors.Join(readObject("--credentials", *credentials, &asked.Credentials), readObject("--target", *target, &asked.Target)); err != nil {
			return err
		}
		given, err := answer(asked)
		if err != nil {
			return err
		}
		return given.print(cmd.OutOrStdout(), forPeople)
	}
	return cmd
}

func answerPolicyQuestion(cmd *cobra.Command, policy *rego.Policy, asked policyQuestion, trace bool) (policyAnswer, error) {
	question, err := asked.question()
	if err != nil {
		return policyAnswer{}, err
	}
	verdict, err := policy.Evaluate(cmd.Context(), question)
	answer := policyAnswer{Decision: verdict.String()}
	if trace {
		answer.Trace = policy.Explain(question)
	}
	return answer, err
}

func (a policyAnswer) print(out io.Writer, forPeople bool) error {
	var err error
	if forPeople {
		_, err = fmt.Fprintf(out, "%s\n\n%s\n", a.Decision, strings.Join(a.Trace, "\n"))
	} else {
		err = printJSON(out, a)
	}
	if err == nil && a.Decision != rego.Allow.String() {
		return errDenied
	}
	return err
}

// readObject reads a flag's value: an object written in place, or the name of a file that holds one.
func readObject(flag, value string, into *map[string]any) error {
	name, text := flag, []byte(value)
	if !strings.HasPrefix(strings.TrimSpace(value), "{") {
		var err error
		if text, err = textfile.ReadRaw(value); err != nil {
			return fmt.Errorf("%s takes an object in braces, or a file: %w", flag, err)
		}
		name = value
	}
	documents, err := textfile.Parse(name, text)
	if err != nil {
		return err
	}
	if len(documents) == 1 {
		if text, err = textfile.JSON(documents[0]); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		} else if util.UnmarshalJSON(text, into) == nil {
			return nil
		}
	}
	return fmt.Errorf("%s: expected one object, such as {project_id: shop}", name)
}
