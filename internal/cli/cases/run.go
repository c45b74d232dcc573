package cases

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
)

// Result is the outcome of a case or a Rego test.
type Result struct {
	Name     string `json:"name"`
	Position string `json:"position"`
	// Failure says how the answer differed, or is "" if the test passed.
	Failure string `json:"failure,omitempty"`
	// Steps explain the answer to a case that failed.
	Steps []decision.Step `json:"steps,omitempty"`
}

// Route names a route of a service.
type Route struct {
	Service string `json:"service"`
	Route   string `json:"route"`
}

// Report is the outcome of a run.
type Report struct {
	Passed  int      `json:"passed"`
	Failed  int      `json:"failed"`
	Results []Result `json:"results"`
	// Uncovered are the routes that no case reached.
	Uncovered []Route `json:"uncovered"`
}

func (r *Report) add(result Result) {
	if r.Results = append(r.Results, result); result.Failure == "" {
		r.Passed++
	} else {
		r.Failed++
	}
}

// Run runs the cases in the files, and the Rego tests of every service. A file
// named .rego holds more such tests. An error means that some could not be run.
func Run(ctx context.Context, settings *config.Config, engine *decision.Engine, files []string) (Report, error) {
	report, covered := Report{Uncovered: []Route{}}, map[Route]bool{}
	var regoFiles []config.Path
	var errs []error
	for _, file := range files {
		if opa.IsRego(file) {
			regoFiles = append(regoFiles, config.Path(file))
			continue
		}
		found, err := readCases(file)
		if err != nil {
			errs = append(errs, err)
			continue
		}
		for i := range found {
			result, route, err := found[i].run(ctx, settings, engine)
			covered[route], errs = true, append(errs, err)
			report.add(result)
		}
	}
	if err := errors.Join(append(errs, report.addRegoTests(ctx, settings, regoFiles))...); err != nil {
		return Report{}, err
	}
	if len(report.Results) == 0 {
		return Report{}, errors.New("there is nothing to run; name a file of cases, or put _test.rego files beside the policy")
	}
	for _, service := range engine.Services() {
		for _, name := range service.Routes {
			if route := (Route{service.Name, name}); !covered[route] {
				report.Uncovered = append(report.Uncovered, route)
			}
		}
	}
	return report, nil
}

func (c *testCase) run(ctx context.Context, settings *config.Config, engine *decision.Engine) (Result, Route, error) {
	request, err := c.probe().Build(settings)
	if err != nil {
		return Result{}, Route{}, c.Position.Errorf("%w", err)
	}
	var assumed decision.Assumption
	if c.Identity != nil {
		assumed = func(dir *directory.Snapshot, scope authn.ScopeRequest, fixed bool) (extauthz.Identity, error) {
			return c.Identity.resolve(dir, scope, fixed, settings.AdminProject)
		}
	}
	outcome, steps := engine.ExplainAs(ctx, request, time.Now(), assumed)
	result := Result{Name: c.title(), Position: c.Position.String(), Failure: c.mismatch(&outcome)}
	if result.Failure != "" {
		result.Steps = steps
	}
	return result, Route{outcome.Service, outcome.Route}, nil
}

// mismatch says how an outcome differs from what the case expects. It looks
// through shadow mode, so that cases hold before and after a rollout.
func (c *testCase) mismatch(outcome *decision.Outcome) string {
	got, status := expectAllow, http.StatusOK
	if !outcome.Allowed || outcome.Shadow {
		got, status = expectDeny, outcome.Status
	} else if outcome.Code == reason.Deferred {
		got = expectDefer
	}
	if c.Expect != got && c.Expect != expectation(strconv.Itoa(status)) || cmp.Or(c.ExpectReason, outcome.Reason) != outcome.Reason {
		return fmt.Sprintf("expected %s, got %s (%d %s)", strings.TrimSpace(string(c.Expect)+" "+c.ExpectReason), got, status, outcome.Reason)
	}
	headers := http.Header{}
	for _, header := range outcome.Headers() {
		headers.Add(header.Name, header.Value)
	}
	var wrong []string
	for _, name := range slices.Sorted(maps.Keys(c.ExpectHeaders)) {
		if value := strings.Join(headers.Values(name), ","); value != c.ExpectHeaders[name] {
			wrong = append(wrong, fmt.Sprintf("expected %s to be %q, got %q", name, c.ExpectHeaders[name], value))
		}
	}
	return strings.Join(wrong, "; ")
}

func (r *Report) addRegoTests(ctx context.Context, settings *config.Config, extra []config.Path) error {
	if len(extra) > 0 && len(settings.Services) != 1 {
		return fmt.Errorf("%s: the configuration has several services; list the file in policy.rego of the one that it tests", extra[0])
	}
	for i := range settings.Services {
		withTests := settings.Services[i].Policy
		withTests.Rego = slices.Concat(withTests.Rego, siblingTests(withTests.Rego), extra)
		if len(withTests.Rego)+len(withTests.Bundles) == 0 {
			continue
		}
		set, err := policy.Load(withTests)
		if err != nil {
			return err
		}
		results, err := set.RunTests(ctx)
		if err != nil {
			return err
		}
		for _, result := range results {
			r.add(Result{Name: result.Name, Position: result.Position.String(), Failure: result.Failure})
		}
	}
	return nil
}

// siblingTests finds NAME_test.rego beside each NAME.rego.
func siblingTests(paths []config.Path) []config.Path {
	var tests []config.Path
	for _, path := range paths {
		if stem, isRego := strings.CutSuffix(string(path), ".rego"); isRego {
			if _, err := os.Stat(stem + "_test.rego"); err == nil {
				tests = append(tests, config.Path(stem+"_test.rego"))
			}
		}
	}
	return tests
}
