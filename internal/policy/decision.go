package policy

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/rego"
)

// Decision returns the Check for a Rego document, named as data.envoy.authz.allow
// or, as opa-envoy-plugin's path setting has it, envoy/authz/allow.
func (s *Set) Decision(name string) (*Check, error) {
	if !s.hasRego {
		return nil, errors.New("the service has no Rego; set policy.rego or policy.bundles")
	}
	ref, err := opa.ParseRef(name)
	if err != nil {
		return nil, err
	}
	return s.check(ref.String(), func(check *Check) error {
		query, err := s.program.Prepare(ref)
		if err != nil {
			return err
		}
		// With no translated rules, a package named oslo is the user's own.
		library := ""
		if s.hasOsloFiles() {
			library = oslo.Package
		}
		reads := query.Reads(library)
		checks, paths, err := s.resolveLibrary(reads.Library)
		if err != nil {
			return err
		}
		reach := reach{reads.Uses()}.withWords(targetKeys(paths)) // An oslo rule may be given a body for its target.
		decision := &decisionCheck{
			set: s, name: ref.String(), query: query, input: reach.guard(newInput(slices.Concat(reads.Input, paths, reach.optionalForms())), s),
			reach: reach, volatile: reads.Volatile, runner: newRunner(ref.String(), s.settings),
		}
		check.name, check.kind, check.needsGRPC, check.readsRawBody = decision.name, decision, reach.hiddenInHTTPMode(), reach.readsRawBody()
		check.reaches(checks)
		check.targetKeys = targetKeys(reads.Input)
		check.readsAdmin = decision.input.has("credentials", oslo.IsAdmin)
		return s.noteUndefined(reads.Undefined)
	})
}

// resolveLibrary finds the checks that references to translated rules reach, and
// the parts of the input that those read.
func (s *Set) resolveLibrary(references []opa.Reference) ([]*oslo.Check, [][]string, error) {
	var rules []*oslo.Rule
	var paths [][]string
	var errs []error
	for _, reference := range references {
		path := append(slices.Clone(reference.Path), "")
		switch name := path[min(1, len(path)-1)]; {
		case len(reference.Path) > 2 && (name == "allow" || name == "verdict"):
			if rule, err := s.rules.Rule(path[2]); err != nil {
				errs = append(errs, reference.Position.Errorf("%w", err))
			} else {
				rules = append(rules, rule)
			}
		case s.owners[name] != nil:
			rules = append(rules, s.owners[name])
		case name == "" || s.program.Defines(opa.DataRef(oslo.Package, name)):
			// A name chosen at run time, or a helper, may read anything.
			rules, paths = append(rules, s.rules.Rules()...), [][]string{{"credentials"}, {"target"}}
		default:
			errs = append(errs, reference.Position.Errorf("no oslo rule is translated as data.%s.%s%s", oslo.Package, name,
				suggest.Hint(name, slices.Sorted(maps.Keys(s.owners)))))
		}
	}
	if len(rules) == 0 {
		return nil, nil, errors.Join(errs...)
	}
	checks := s.rules.Checks(rules...)
	return checks, append(paths, osloPaths(checks, true)...), errors.Join(errs...)
}

// noteUndefined warns of data that nothing defines, which may be optional, and
// refuses calls to oslo rules in a service that has none.
func (s *Set) noteUndefined(references []opa.Reference) error {
	for _, reference := range references {
		if reference.Path[0] == oslo.Package {
			return reference.Position.Errorf("%s is not defined; for translated rules, set policy.file or policy.defaults", opa.DataRef(reference.Path...))
		}
		warning := reference.Position.Errorf("no rule or data file defines %s; in a folder or bundle, data goes in data.json or data.yaml",
			opa.DataRef(reference.Path...)).Error()
		if !slices.Contains(s.warnings, warning) {
			s.warnings = append(s.warnings, warning)
		}
	}
	return nil
}

// decisionCheck asks a rule written in Rego.
type decisionCheck struct {
	set      *Set
	name     string
	query    *opa.Query
	input    input
	reach    reach
	volatile bool
	runner   runner
}

// maxWays bounds the evaluations spent on the oslo checks in doubt of one question.
const maxWays = 32

func (d *decisionCheck) appendKey(e *evaluation) bool { return !d.volatile && d.input.appendKey(e) }

func (d *decisionCheck) evaluate(ctx context.Context, e *evaluation) (Answer, error) {
	return d.runner.run(ctx, e, d.askEachWay)
}

// askEachWay asks once for each way in which the oslo checks in doubt that the
// decision meets can come out. Rego can negate a rule, choose it at run time and
// change its input, so neither "all fail" nor "all pass" need be the worst case.
func (d *decisionCheck) askEachWay(ctx context.Context, e *evaluation) (Answer, error) {
	input, err := d.input.build(e)
	if err != nil {
		return Answer{}, err
	}
	assumed := &opa.Assumptions{}
	answer, err := d.ask(ctx, input, assumed)
	for ways := 1; err == nil && assumed.Next(); ways++ {
		if ways == maxWays {
			// A way not tried may deny. The one most likely to allow tells unknown from denied.
			assumed = &opa.Assumptions{Rest: true}
		}
		var other Answer
		if other, err = d.ask(ctx, input, assumed); err == nil {
			answer, err = agreed(d.name, answer, other)
		}
		if err == nil && ways == maxWays {
			answer, err = agreed(d.name, answer, Answer{})
			break
		}
	}
	if err == nil && e.unreadBody != nil {
		return d.withUnreadBody(ctx, input, answer, e.unreadBody)
	}
	return answer, err
}

func (d *decisionCheck) ask(ctx context.Context, input ast.Object, assumed *opa.Assumptions) (Answer, error) {
	result, err := d.query.EvalAssuming(ctx, input, assumed)
	if err != nil {
		return Answer{}, reason.PolicyError.Deny("%s failed: %v", d.name, err)
	}
	answer, err := readResult(result.Value, d.set.settings.Dialect)
	switch {
	case err != nil:
		return Answer{}, reason.PolicyError.Deny("the result of %s is unusable: %v", d.name, err)
	case answer.Verdict == rego.Allow && result.BuiltinError != nil && !d.set.settings.IgnoreBuiltinErrors:
		// The error's message may quote a credential from the request, so only its place is given.
		return Answer{}, reason.PolicyError.Deny("%s would allow, but the built-in call at %s failed on the way; guard the call, or set policy.ignore_builtin_errors",
			d.name, opa.Where(result.BuiltinError))
	case answer.Verdict == rego.Allow && result.HostRefused != nil && d.set.settings.Dialect == config.PluginDialect:
		// In the plugin this call would not have failed.
		return Answer{}, reason.PolicyError.Deny("%s would allow, but the call at %s is to a host that policy.allow_network lacks", d.name, opa.Where(result.HostRefused))
	case answer.Verdict != rego.Allow && d.set.settings.Dialect == config.PluginDialect:
		answer.Edits = cmp.Or(answer.Edits, &extauthz.Edits{})
		answer.Edits.NoBody = answer.Edits.Body == ""
	}
	return answer, nil
}

func (d *decisionCheck) trace(ctx context.Context, e *evaluation) []string {
	var lines []string
	_, err := d.runner.run(ctx, e, func(ctx context.Context, e *evaluation) (Answer, error) {
		input, err := d.input.build(e)
		if err == nil {
			lines = d.query.Trace(ctx, input, translatedFile)
		}
		return Answer{}, err
	})
	if err != nil {
		return nil
	}
	return lines
}
