package policy

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/rego"
)

// OpenQuestion is a Question that leaves parts of the request open.
type OpenQuestion struct {
	Question
	Gaps Gaps
	// OpenKeys are the keys that a real request's target may have and this one's lacks.
	OpenKeys []string
}

// Doubt is one thing on which an unknown answer depends: a key of the target, or what Text says.
type Doubt struct {
	Key, Text string
	// OfService is set where no request tells it, and only the service knows.
	OfService bool

	header string
}

// Inquirer puts open questions to a Check. It is safe for concurrent use.
type Inquirer struct {
	check *Check
	// compared are the oslo checks of a rule, and ofAdmin those behind is_admin.
	compared, ofAdmin []*oslo.Check
	credentials       []openCredential
	decision          *decisionCheck

	mutex  sync.Mutex
	places map[Gaps][]openPlace
	known  map[string]openAnswer
}

type openAnswer struct {
	Answer
	doubts []Doubt
}

const (
	// maxOpenAnswers bounds what an Inquirer remembers.
	maxOpenAnswers = 1 << 14
	// partialTimeout is not policy.timeout, since evaluating in part takes far longer than evaluating.
	partialTimeout = 10 * time.Second
)

// Inquirer returns a new Inquirer for the Check.
func (c *Check) Inquirer() *Inquirer {
	q := &Inquirer{check: c, places: map[Gaps][]openPlace{}, known: map[string]openAnswer{}}
	if rule, isRule := c.kind.(*ruleCheck); isRule {
		q.compared = rule.checks
	}
	q.decision, _ = c.kind.(*decisionCheck)
	if c.readsAdmin && c.set.admin != nil {
		q.ofAdmin = c.set.admin.kind.(*ruleCheck).checks
	}
	for _, check := range slices.Concat(q.compared, q.ofAdmin) {
		if gaps := gapsOf(check); gaps != 0 {
			q.credentials = append(q.credentials, openCredential{check, gaps})
		}
	}
	return q
}

// Ask is [Check.Evaluate], but the answer is unknown, with the reasons, wherever what is left open could change it.
func (q *Inquirer) Ask(ctx context.Context, question OpenQuestion) (Answer, []Doubt, error) {
	e := newEvaluation(question.Question)
	defer e.release()
	e.Caller = e.Caller.undecided(q.credentials, question.Gaps)
	var doubts []Doubt
	answer, err := q.check.answer(ctx, e, func(asked *Check, ctx context.Context, e *evaluation) (Answer, error) {
		if asked != q.check || q.decision == nil {
			return asked.recall(ctx, e)
		}
		found, err := q.askDecision(ctx, e, question)
		doubts = append(doubts, found.doubts...)
		return found.Answer, err
	})
	if answer.Verdict != rego.Unknown {
		return answer, nil, err
	}
	doubts = append(doubts, inDoubt(q.compared, e, question.OpenKeys)...)
	if e.ofAdmin = true; len(doubts) == 0 {
		doubts = inDoubt(q.ofAdmin, e, nil)
	}
	if len(doubts) == 0 {
		doubts = []Doubt{{Text: "an oslo rule that " + q.check.name + " calls", OfService: len(question.OpenKeys) == 0}}
	}
	return answer, doubts, nil
}

func inDoubt(checks []*oslo.Check, e *evaluation, openKeys []string) (doubts []Doubt) {
	for _, check := range checks {
		if outcome, _ := check.Observe(e); outcome != oslo.Unknown {
			continue
		}
		before := len(doubts)
		for _, key := range check.TargetKeys() {
			if _, given := e.Target(key); !given {
				doubts = append(doubts, Doubt{Key: key, OfService: !slices.Contains(openKeys, key)})
			}
		}
		if len(doubts) == before {
			doubts = append(doubts, Doubt{Text: "the check " + check.Text, OfService: check.Credential() == ""})
		}
	}
	return doubts
}

// openPlaces lists what the decision reads and the question does not give.
func (q *Inquirer) openPlaces(e *evaluation, question OpenQuestion) []openPlace {
	q.mutex.Lock()
	ofGaps, found := q.places[question.Gaps]
	if !found {
		ofGaps = q.placesOf(question.Gaps)
		q.places[question.Gaps] = ofGaps
	}
	q.mutex.Unlock()
	open := slices.DeleteFunc(slices.Clone(ofGaps), func(place openPlace) bool {
		_, given := header(e, place.doubt.header)
		return place.doubt.header != "" && given
	})
	for _, key := range question.OpenKeys {
		if q.Reads("target", key) {
			open = append(open, openPlace{[]string{"target", key}, Doubt{Key: key}})
		}
	}
	return open
}

// Reads reports whether a Rego decision may read that path of its input. An oslo rule reads none.
func (q *Inquirer) Reads(path ...string) bool {
	return q.decision != nil && slices.ContainsFunc(q.decision.input, func(p part) bool { return overlap(p.path, path) })
}

func (q *Inquirer) askDecision(ctx context.Context, e *evaluation, question OpenQuestion) (openAnswer, error) {
	open := q.openPlaces(e, question)
	if len(open) == 0 && !q.decision.volatile {
		answer, err := q.check.recall(ctx, e)
		return openAnswer{Answer: answer}, err
	}
	e.key = binary.AppendUvarint(binary.AppendUvarint(e.key[:0], uint64(question.Gaps)), uint64(len(question.OpenKeys)))
	for _, key := range question.OpenKeys {
		e.key = appendText(e.key, key)
	}
	keyed := q.decision.input.appendKey(e) && len(e.key) <= maxKeySize
	key := string(e.key)
	q.mutex.Lock()
	found, known := q.known[key]
	q.mutex.Unlock()
	if keyed && known {
		return found, nil
	}
	found, err := q.askInPart(ctx, e, open)
	if keyed && err == nil {
		q.mutex.Lock()
		defer q.mutex.Unlock()
		if len(q.known) == maxOpenAnswers {
			clear(q.known)
		}
		q.known[key] = found
	}
	return found, err
}

// askInPart has OPA evaluate all that is known. If nothing open is left to read,
// the answer to this request is that to every other.
func (q *Inquirer) askInPart(ctx context.Context, e *evaluation, open []openPlace) (openAnswer, error) {
	input, err := q.decision.input.build(e)
	if err != nil {
		return openAnswer{}, err
	}
	unknown := make([][]string, len(open))
	for i := range open {
		unknown[i] = open[i].path
	}
	limited, cancel := context.WithTimeout(ctx, partialTimeout)
	defer cancel()
	var doubts []Doubt
	err = eachWay(func(assumed *opa.Assumptions) error {
		left, err := q.decision.query.Remainder(limited, input, unknown, assumed)
		doubts = append(doubts, doubtsOf(left, open)...)
		return err
	})
	if err == nil && len(doubts) == 0 {
		answer, err := q.check.recall(ctx, e)
		return openAnswer{Answer: answer}, err
	}
	always := true
	if err == nil {
		err = eachWay(func(assumed *opa.Assumptions) error {
			holds, err := q.decision.query.AlwaysTrue(limited, input, unknown, assumed)
			always = always && holds
			return err
		})
	}
	switch {
	case err != nil:
		// The error may quote the input, so it is not passed on.
		doubts = append(doubts, Doubt{Text: "the whole request, without which " + q.check.name + " cannot be evaluated"})
	case always:
		return openAnswer{Answer: Answer{Verdict: rego.Allow}}, nil
	}
	return openAnswer{Answer{Verdict: rego.Unknown}, doubts}, nil
}

func eachWay(try func(*opa.Assumptions) error) error {
	assumed := &opa.Assumptions{}
	for range maxWays {
		if err := try(assumed); err != nil || !assumed.Next() {
			return err
		}
	}
	return reason.PolicyUnknown.Deny("too many oslo checks are in doubt")
}

func doubtsOf(left opa.Remainder, open []openPlace) (doubts []Doubt) {
	for _, place := range open {
		if slices.ContainsFunc(left.Input, func(read []string) bool { return overlap(read, place.path) }) {
			doubts = append(doubts, place.doubt)
		}
	}
	for _, name := range left.Builtins {
		switch name {
		case "time.now_ns":
			name = "the clock"
		case "http.send", "net.lookup_ip_addr":
			name = "the network"
		case "":
			name = "the clock or the network"
		}
		doubts = append(doubts, Doubt{Text: name})
	}
	return doubts
}
