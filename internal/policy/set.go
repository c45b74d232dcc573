// Package policy answers a service's routes from its oslo rules and Rego. It
// builds OPA's input from the caller and the request, and remembers the answers.
package policy

import (
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/grpcbody"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
)

const (
	defaultTimeout = 200 * time.Millisecond
	// translatedFile names the translated rules among the Rego modules.
	translatedFile = "(translated oslo rules)"
)

// InputSchema is the JSON Schema of the input of a Rego decision.
//
//go:embed input.schema.json
var InputSchema []byte

// Set is one service's policy. It never changes; a reload makes another.
type Set struct {
	settings config.Policy
	rules    *oslo.Policy
	owners   map[string]*oslo.Rule
	sources  *opa.Sources
	hasRego  bool // other than the translated rules
	program  *opa.Program
	admin    *Check // of context_is_admin, or nil
	memo     memo
	bundles  []Bundle
	// descriptors is nil without policy.proto_descriptor.
	descriptors *grpcbody.Descriptors

	mutex    sync.Mutex
	checks   map[string]*Check // by the document that they ask for
	warnings []string
}

// Load reads and compiles a policy, and reports all its mistakes at once.
func Load(settings config.Policy) (*Set, error) { return LoadWithDefaults(nil, settings) }

// LoadWithDefaults is Load with defaults that are built into the program, in
// any format that policy.defaults takes. That setting replaces them.
func LoadWithDefaults(defaults []byte, settings config.Policy) (*Set, error) {
	set := &Set{settings: settings, sources: opa.NewSources(), checks: map[string]*Check{}}
	set.settings.Timeout.Duration = cmp.Or(settings.Timeout.Duration, defaultTimeout)
	set.settings.IgnoreBuiltinErrors = settings.IgnoreBuiltinErrors || settings.Dialect == config.PluginDialect
	files := oslo.Files{
		BuiltIn: defaults, Defaults: string(settings.Defaults), Policy: string(settings.File),
		Dirs: config.Strings(settings.Dirs), LegacyDefaults: settings.LegacyDefaults,
	}
	bundlesErr := set.readBundles(&files)
	var rulesErr, descriptorsErr error
	set.rules, rulesErr = oslo.Load(files)
	if settings.ProtoDescriptor != "" {
		set.descriptors, descriptorsErr = grpcbody.Load(string(settings.ProtoDescriptor))
	}
	if err := errors.Join(bundlesErr, rulesErr, set.readRego(), descriptorsErr); err != nil {
		return nil, err
	}
	set.warnings = slices.Concat(set.warnings, set.rules.Warnings(), set.unsetVariables())
	set.warnings = append(set.warnings, set.leaveToService()...)
	if err := set.compile(); err != nil {
		return nil, err
	}
	if rule, err := set.rules.Rule(oslo.AdminRule); err == nil {
		if set.admin, err = set.Rule(rule.Name); err != nil {
			return nil, err
		}
	}
	return set, nil
}

func (s *Set) readRego() error {
	var errs []error
	for _, path := range s.settings.Rego {
		errs = append(errs, s.sources.Add(string(path)))
	}
	if file, taken := s.sources.Defines(oslo.Package); taken && s.hasOsloFiles() {
		errs = append(errs, fmt.Errorf("%s: data.%s holds the translated oslo rules; use another name", file, oslo.Package))
	}
	return errors.Join(errs...)
}

func (s *Set) hasOsloFiles() bool { return s.rules == nil || len(s.rules.Rules()) > 0 }

func (s *Set) options() opa.Options {
	return opa.Options{Hosts: s.settings.AllowNetwork, Env: s.settings.Env}
}

func (s *Set) compile() error {
	s.hasRego = len(s.settings.Rego) > 0 || s.sources.HasModules()
	if s.hasOsloFiles() {
		module := s.rules.Translate()
		if s.hasRego {
			module.Source += oslo.UnknownChecks(opa.UnknownFact)
		}
		if err := s.sources.AddModule(translatedFile, module.Source); err != nil {
			return err
		}
		s.owners = module.Owners
	}
	options := s.options()
	if options.Acyclic = !s.hasRego; s.hasRego {
		if err := json.Unmarshal(InputSchema, &options.InputSchema); err != nil {
			return err
		}
	}
	var err error
	s.program, err = opa.Compile(s.sources, options)
	return err
}

// leaveToService makes the checks on credentials that no caller has unknown, and warns of them.
func (s *Set) leaveToService() (warnings []string) {
	for _, path := range s.rules.LeaveToService(&evaluation{Question: Question{Caller: callerWithEverything()}}) {
		warnings = append(warnings, fmt.Sprintf("keyway supplies no credential %q, so a check on it is unknown", path))
	}
	return warnings
}

func (s *Set) unsetVariables() []string {
	var warnings []string
	for _, name := range s.settings.Env {
		if _, isSet := os.LookupEnv(name); !isSet && name != "*" {
			warnings = append(warnings, fmt.Sprintf("policy.env lists %s, which is not set, so opa.runtime().env lacks it", name))
		}
	}
	return warnings
}

// CheckInput refuses Rego that reads what the input never has, which in the plugin's
// dialect is only a warning. Call it once, after Decision has been asked for every decision.
func (s *Set) CheckInput() error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	var decisions []*opa.Query
	for _, check := range s.checks {
		if decision, isDecision := check.kind.(*decisionCheck); isDecision {
			decisions = append(decisions, decision.query)
		}
	}
	mistakes := s.program.SchemaMistakes(decisions)
	if s.settings.Dialect != config.PluginDialect {
		return errors.Join(mistakes...)
	}
	for _, mistake := range mistakes {
		s.warnings = append(s.warnings, mistake.Error())
	}
	return nil
}

// Warnings describes what loads but may surprise. Those about a Rego decision
// appear once Decision has been asked for it.
func (s *Set) Warnings() []string {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return slices.Clone(s.warnings)
}

// Descriptors returns what decodes the service's gRPC messages, or nil.
func (s *Set) Descriptors() *grpcbody.Descriptors { return s.descriptors }

// Succeed takes over what the built-in functions of an earlier Set remember, if
// the policy is the same. Call it before s is first asked.
func (s *Set) Succeed(previous *Set) {
	if s.Hash() == previous.Hash() {
		s.program.Succeed(previous.program)
	}
}

// RoleWarnings names the roles in oslo rules that look like misspellings of existing ones.
func (s *Set) RoleWarnings(existing []string) []string { return s.rules.RoleWarnings(existing) }

// Hash identifies what the policy says, wherever its files are.
func (s *Set) Hash() string {
	text := fmt.Append(s.sources.Digest(), s.settings.AllowNetwork, s.settings.IgnoreBuiltinErrors)
	if s.settings.Dialect == config.PluginDialect || len(s.settings.Env) > 0 {
		text = fmt.Append(text, s.settings.Dialect, s.settings.Env)
	}
	digest := sha256.Sum256(text)
	return hex.EncodeToString(digest[:])
}

// RunTests runs the test_ rules of the policy's Rego.
func (s *Set) RunTests(ctx context.Context) ([]opa.TestResult, error) {
	if !s.hasRego {
		return nil, nil
	}
	return opa.RunTests(ctx, s.sources, s.options())
}

// check returns the Check with this key, which fill completes on first use.
func (s *Set) check(key string, fill func(*Check) error) (*Check, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if check := s.checks[key]; check != nil {
		return check, nil
	}
	check := &Check{set: s, id: uint32(len(s.checks))}
	if err := fill(check); err != nil {
		return nil, err
	}
	s.checks[key] = check
	return check, nil
}
