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
	"slices"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/config"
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
	program  *opa.Program
	admin    *Check // of context_is_admin, or nil
	memo     memo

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
	var err error
	set.rules, err = oslo.Load(oslo.Files{
		BuiltIn: defaults, Defaults: string(settings.Defaults), Policy: string(settings.File),
		Dirs: config.Strings(settings.Dirs), LegacyDefaults: settings.LegacyDefaults,
	})
	if err := errors.Join(err, set.readRego()); err != nil {
		return nil, err
	}
	if err := set.compile(); err != nil {
		return nil, err
	}
	if rule, err := set.rules.Rule(oslo.AdminRule); err == nil {
		if set.admin, err = set.Rule(rule.Name); err != nil {
			return nil, err
		}
	}
	set.warnings = append(set.rules.Warnings(), set.unsuppliedCredentials()...)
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

func (s *Set) compile() error {
	if s.hasOsloFiles() {
		module := s.rules.Translate()
		if len(s.settings.Rego) > 0 {
			module.Source += oslo.UnknownChecks(opa.UnknownFact)
		}
		if err := s.sources.AddModule(translatedFile, module.Source); err != nil {
			return err
		}
		s.owners = module.Owners
	}
	options := opa.Options{Hosts: s.settings.AllowNetwork, Acyclic: len(s.settings.Rego) == 0}
	if len(s.settings.Rego) > 0 {
		if err := json.Unmarshal(InputSchema, &options.InputSchema); err != nil {
			return err
		}
	}
	var err error
	s.program, err = opa.Compile(s.sources, options)
	return err
}

// unsuppliedCredentials warns of checks on credentials that no caller has. They
// are false, as in oslo.policy, but a service may add such a credential itself.
func (s *Set) unsuppliedCredentials() []string {
	var warnings []string
	facts := &evaluation{Question: Question{Caller: callerWithEverything()}}
	for _, check := range s.rules.Checks(s.rules.Rules()...) {
		if path := check.Absent(facts); path != "" {
			warnings = append(warnings, fmt.Sprintf("keyway supplies no credential %q, so a check on it is always false", path))
		}
	}
	slices.Sort(warnings)
	return slices.Compact(warnings)
}

// Warnings describes what loads but may surprise. Those about a Rego decision
// appear once Decision has been asked for it.
func (s *Set) Warnings() []string {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return slices.Clone(s.warnings)
}

// RoleWarnings names the roles in oslo rules that look like misspellings of existing ones.
func (s *Set) RoleWarnings(existing []string) []string { return s.rules.RoleWarnings(existing) }

// Hash identifies what the policy says, wherever its files are.
func (s *Set) Hash() string {
	digest := sha256.Sum256(fmt.Append(s.sources.Digest(), s.settings.AllowNetwork, s.settings.IgnoreBuiltinErrors))
	return hex.EncodeToString(digest[:])
}

// RunTests runs the test_ rules of the policy's Rego.
func (s *Set) RunTests(ctx context.Context) ([]opa.TestResult, error) {
	if len(s.settings.Rego) == 0 {
		return nil, nil
	}
	return opa.RunTests(ctx, s.sources, opa.Options{Hosts: s.settings.AllowNetwork})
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
