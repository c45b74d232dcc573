package policy

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/format/payload"
	"github.com/keyway/keyway/rego"
)

// Question is what a policy is asked about. Any part may be missing.
type Question struct {
	Caller *Caller
	// Target is partial: a key that it lacks is unknown.
	Target  rego.Target
	Request *extauthz.Request
	// Access stands in place of Request when an application asks.
	Access *AccessRequest
}

// Answer is a policy's answer. The zero value denies.
type Answer struct {
	Verdict rego.Verdict
	// Status is the HTTP status that a Rego decision chose for its denial, or 0.
	Status int
	// Edits are what a Rego decision asked for, or nil. They are shared; do not change them.
	Edits *extauthz.Edits
	// Caveat says why the decision that denied was not given the body, or is "".
	Caveat string
}

// Check is an oslo rule or a Rego decision, ready to be asked from many goroutines.
type Check struct {
	set  *Set
	id   uint32
	name string
	kind checkKind
	// substituted are the oslo checks within reach that read the target.
	substituted []*oslo.Check
	readsAdmin  bool
	targetKeys  []string
	// Of a decision, what it reads that a check may lack.
	needsGRPC    string
	readsRawBody bool
}

// checkKind is what differs between a rule and a decision.
type checkKind interface {
	// appendKey adds to e.key all that the answer depends on, or reports false if it cannot.
	appendKey(e *evaluation) bool
	evaluate(ctx context.Context, e *evaluation) (Answer, error)
	trace(ctx context.Context, e *evaluation) []string
}

// reaches records the oslo checks that the Check can come to.
func (c *Check) reaches(checks []*oslo.Check) {
	for _, check := range checks {
		c.readsAdmin = c.readsAdmin || check.Credential() == oslo.IsAdmin
		if len(check.TargetKeys()) > 0 {
			c.substituted = append(c.substituted, check)
		}
	}
}

// String returns the rule's name, or the decision's reference.
func (c *Check) String() string { return c.name }

// TargetKeys lists, sorted, the keys of the target that the Check reads by name.
// For a decision these are its own and not those of the oslo rules that it
// calls, to which it may give another target.
func (c *Check) TargetKeys() []string { return c.targetKeys }

// NeedsGRPC returns a part of the input that the Check reads and HTTP mode cannot fill, or "".
func (c *Check) NeedsGRPC() string { return c.needsGRPC }

// checkSeen refuses a request of which the Check would take what is unseen for absent.
func (c *Check) checkSeen(e *evaluation) error {
	switch {
	case c.needsGRPC != "" && e.request().HTTPMode:
		return reason.PolicyError.Deny("%s reads %s, which a check in HTTP mode does not tell; use the gRPC listener", c.name, c.needsGRPC)
	case c.readsRawBody && isUnseen(e.request()):
		return reason.PolicyInput.Deny("the policy reads the body, but %v", payload.Check(e.Request))
	}
	return nil
}

// evaluation is the state of one question. It implements oslo.Facts and oslo.PlainFacts.
type evaluation struct {
	Question
	// ofAdmin is set while is_admin is being computed. As in the services, the
	// credentials are then the target too, and do not yet hold is_admin.
	ofAdmin  bool
	admin    bool
	withheld []string // keys of the target to treat as missing
	key      []byte
	// unreadBody is why the input has null for a body that is there, or nil.
	unreadBody error
}

var evaluations = sync.Pool{New: func() any { return &evaluation{} }}

func newEvaluation(question Question) *evaluation {
	e := evaluations.Get().(*evaluation)
	if e.Question = question; e.Caller == nil {
		e.Caller = anonymous
	}
	return e
}

func (e *evaluation) release() {
	*e = evaluation{withheld: e.withheld[:0], key: e.key[:0]}
	evaluations.Put(e)
}

func (e *evaluation) Partial() bool { return !e.ofAdmin }

func (e *evaluation) Credential(name string) (any, bool) {
	if name == oslo.IsAdmin {
		return e.admin, !e.ofAdmin
	}
	return e.Caller.credential(name)
}

func (e *evaluation) TextCredential(name string) string { return e.Caller.textCredential(name) }

func (e *evaluation) RoleNames() ([]string, bool) {
	return orNobody(e.Caller.identity).Roles, !e.Caller.partlyOpen
}

func (e *evaluation) Target(key string) (string, bool) {
	if e.ofAdmin {
		value, found := e.Caller.credential(key)
		return oslo.Text(value), found
	}
	if slices.Contains(e.withheld, key) {
		return "", false
	}
	return e.Question.Target.Get(key)
}

// Evaluate answers a question. An error is a *reason.Denial, and comes with the zero Answer.
func (c *Check) Evaluate(ctx context.Context, question Question) (Answer, error) {
	e := newEvaluation(question)
	defer e.release()
	return c.answer(ctx, e, (*Check).recall)
}

// asker puts a fully prepared question to a Check.
type asker func(*Check, context.Context, *evaluation) (Answer, error)

func (c *Check) answer(ctx context.Context, e *evaluation, ask asker) (Answer, error) {
	if err := c.checkSeen(e); err != nil {
		return Answer{}, err
	}
	var admin Answer
	if c.readsAdmin && c.set.admin != nil {
		var err error
		e.ofAdmin = true
		if admin, err = ask(c.set.admin, ctx, e); err != nil {
			return Answer{}, err
		}
		e.ofAdmin, e.admin = false, admin.Verdict == rego.Allow
	}
	// oslo.policy prints a null credential as None, so a request that spells that
	// out would pass for the owner of a project it does not have. Such a value is
	// withheld, and since the service would fall for it, nothing is left to the service.
	for _, check := range c.substituted {
		if wanted, _ := check.Wanted(e); wanted == oslo.None {
			e.withheld = append(e.withheld, check.TargetKeys()...)
		}
	}
	answer, err := ask(c, ctx, e)
	if err == nil && admin.Verdict == rego.Unknown {
		var asAdmin Answer
		e.admin = true
		if asAdmin, err = ask(c, ctx, e); err == nil {
			answer, err = agreed(c.name, answer, asAdmin)
		}
	}
	if err != nil || answer.Verdict == rego.Unknown && len(e.withheld) > 0 {
		return Answer{}, err
	}
	return answer, nil
}

// agreed combines the answers under two assumptions, either of which may be true.
// An unknown answer keeps the edits of the allow, for a request that is deferred.
func agreed(name string, first, second Answer) (Answer, error) {
	switch {
	case first.Verdict == rego.Deny && second.Verdict == rego.Deny:
		return first, nil
	case first.Verdict == rego.Deny:
		return Answer{Verdict: rego.Unknown, Edits: second.Edits}, nil
	case second.Verdict != rego.Deny && !sameEdits(first.Edits, second.Edits):
		return Answer{}, reason.PolicyUnknown.Deny(
			"the headers or other edits of %s depend on an oslo rule that is unknown; supply its keys in the route's target, or ask it with data.oslo.verdict", name)
	case first.Verdict != second.Verdict:
		first.Verdict = rego.Unknown
	}
	return first, nil
}

func sameEdits(a, b *extauthz.Edits) bool {
	a, b = cmp.Or(a, &extauthz.Edits{}), cmp.Or(b, &extauthz.Edits{})
	return slices.Equal(a.Headers, b.Headers) && slices.Equal(a.RemoveHeaders, b.RemoveHeaders) && slices.Equal(a.ResponseHeaders, b.ResponseHeaders) &&
		slices.Equal(a.SetQuery, b.SetQuery) && slices.Equal(a.RemoveQuery, b.RemoveQuery) && proto.Equal(a.Metadata, b.Metadata)
}

// fresh asks OPA.
func (c *Check) fresh(ctx context.Context, e *evaluation) (Answer, error) {
	return c.kind.evaluate(ctx, e)
}

// recall asks OPA unless the memo has the answer. Errors are not remembered.
func (c *Check) recall(ctx context.Context, e *evaluation) (Answer, error) {
	e.key = binary.LittleEndian.AppendUint32(e.key[:0], c.id)
	if !c.kind.appendKey(e) || len(e.key) > maxKeySize {
		e.key = nil // A large buffer must not stay in the pool.
		return c.fresh(ctx, e)
	}
	if answer, found := c.set.memo.get(e.key); found {
		return answer, nil
	}
	answer, err := c.fresh(ctx, e)
	if err == nil {
		c.set.memo.put(string(e.key), answer)
	}
	return answer, err
}

// Explain shows how the answer to a question comes about, one step a line.
func (c *Check) Explain(ctx context.Context, question Question) []string {
	e := newEvaluation(question)
	defer e.release()
	var lines []string
	_, err := c.answer(ctx, e, func(asked *Check, ctx context.Context, e *evaluation) (Answer, error) {
		answer, err := asked.fresh(ctx, e)
		if e.ofAdmin {
			lines = append(lines, fmt.Sprintf("is_admin comes from the rule %s, whose answer is %s", oslo.AdminRule, answer.Verdict))
			return answer, err
		}
		for _, key := range slices.Compact(slices.Clone(e.withheld)) {
			lines = append(lines, fmt.Sprintf("the target's %q is withheld and unknown denies, because the text None must not match a null credential", key))
		}
		lines = append(lines, asked.kind.trace(ctx, e)...)
		if _, isDecision := asked.kind.(*decisionCheck); isDecision && answer.Verdict == rego.Unknown {
			lines = append(lines, "that is with the oslo checks in doubt failing; the answer changes if some of them pass, so it is unknown")
		}
		return answer, err
	})
	if err != nil {
		lines = append(lines, err.Error())
	}
	return lines
}
