package api

import (
	"cmp"
	"net/http"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/policy"
)

const maxEvaluations = 1000

// maxBatchTime keeps a batch from taking a thousand times policy.timeout.
var maxBatchTime = 10 * time.Second

type evaluationAnswer struct {
	Decision bool         `json:"decision"`
	Context  *explanation `json:"context,omitempty"`
}

// explanation says why a decision is false, or why a search may lack results.
type explanation struct {
	Code    string     `json:"code,omitempty"`
	Reason  string     `json:"reason"`
	Missing []string   `json:"missing,omitempty"`
	Error   *itemError `json:"error,omitempty"`
}

// itemError is the refusal that a question of a batch would have got on its own.
type itemError struct {
	Status  int    `json:"status"`
	Message string `json:"message"`
}

// failureIn returns the error that kept a question from being decided, or nil for an allow or a denial.
func failureIn(outcome *decision.Outcome) error {
	if outcome.Code == reason.BadQuestion || outcome.Code.Status >= http.StatusInternalServerError {
		return &reason.Denial{Code: outcome.Code, Detail: outcome.Detail}
	}
	return nil
}

func (c *questionCall) evaluateOne() error {
	q := c.newQuestion()
	if err := c.members.readQuestion(q, ""); err != nil {
		return err
	}
	if err := c.mayAsk(q); err != nil {
		return err
	}
	answer := c.evaluate(batchItem{question: q})
	if err := failureIn(&answer.Outcome); err != nil {
		return err
	}
	return reply(c.call, http.StatusOK, c.describe(&answer))
}

func (c *questionCall) evaluate(item batchItem) (answer decision.Reply) {
	start := time.Now()
	if item.mistake != nil {
		answer = c.AuthZEN.Report(c.dir, item.question, item.mistake)
	} else {
		answer = c.AuthZEN.Evaluate(c.request.Context(), c.dir, item.question)
	}
	c.record(&answer, start)
	return answer
}

// describe tells which users and projects exist only to an asker who may ask anything.
func (c *questionCall) describe(answer *decision.Reply) evaluationAnswer {
	if answer.Allowed {
		return evaluationAnswer{Decision: true}
	}
	why := &explanation{Code: answer.Reason, Reason: answer.Detail, Missing: answer.Missing}
	switch {
	case failureIn(&answer.Outcome) != nil:
		if answer.Code != reason.BadQuestion {
			why.Reason = publicMessage(answer.Code)
		}
		why.Error = &itemError{answer.Code.Status, why.Reason}
	case c.asksAnything || answer.Caller != nil:
	case answer.Code == reason.UnknownAction:
		why.Reason = answer.Code.Cause
	default:
		why.Code, why.Reason = reason.NoRoles.Name, "the subject is not an enabled user with a role in that scope"
	}
	return evaluationAnswer{Context: why}
}

// batchItem is one question, and the mistake for which it alone is answered false.
type batchItem struct {
	question *decision.Question
	mistake  error
}

func (c *questionCall) evaluateMany() error {
	isLast, err := c.readSemantic()
	if err != nil {
		return err
	}
	items, err := c.readBatch()
	if err != nil {
		return err
	} else if len(items) == 0 {
		return c.evaluateOne()
	}
	var answers []evaluationAnswer
	start := time.Now()
	for _, item := range items {
		if err := c.request.Context().Err(); err != nil {
			return err
		} else if time.Since(start) > maxBatchTime {
			item.mistake = cmp.Or[error](item.mistake, reason.PolicyTimeout.Deny("the batch took over %s; send fewer questions at once", maxBatchTime))
		}
		answer := c.evaluate(item)
		if answers = append(answers, c.describe(&answer)); isLast(answer.Allowed) {
			break
		}
	}
	return reply(c.call, http.StatusOK, map[string][]evaluationAnswer{"evaluations": answers})
}

// readSemantic returns the test of whether a decision ends the batch.
func (c *questionCall) readSemantic() (func(allowed bool) bool, error) {
	options, err := c.members.object("", "options")
	if err != nil {
		return nil, err
	}
	switch options["evaluations_semantic"] {
	case nil, "execute_all":
		return func(bool) bool { return false }, nil
	case "deny_on_first_deny":
		return func(allowed bool) bool { return !allowed }, nil
	case "permit_on_first_permit":
		return func(allowed bool) bool { return allowed }, nil
	}
	return nil, reason.BadQuestion.Deny("options.evaluations_semantic must be execute_all, deny_on_first_deny or permit_on_first_permit")
}

// readBatch refuses the whole batch if the asker may not ask one of its questions.
func (c *questionCall) readBatch() ([]batchItem, error) {
	listed, err := optional[[]any](c.members, "", "evaluations", "an array")
	if err != nil {
		return nil, err
	} else if len(listed) > maxEvaluations {
		return nil, reason.BadQuestion.Deny("evaluations has %d items; send at most %d at once", len(listed), maxEvaluations)
	}
	items := make([]batchItem, len(listed))
	for i := range listed {
		own, isObject := listed[i].(policy.Properties)
		if !isObject {
			return nil, reason.BadQuestion.Deny("evaluations[%d] must be an object", i)
		}
		item := &items[i]
		item.question = c.newQuestion()
		for _, part := range questionParts {
			if own[part] != nil {
				item.mistake = cmp.Or(item.mistake, jsonObject(own).readPart(item.question, part, false))
			} else if err := c.members.readPart(item.question, part, false); err != nil {
				return nil, reason.BadQuestion.Deny("evaluations[%d] has no %s, and at the top level %v", i, part, err)
			}
		}
		if item.mistake == nil {
			if item.mistake = c.mayAsk(item.question); item.mistake != nil && !reason.BadQuestion.Is(item.mistake) {
				return nil, item.mistake
			}
		}
	}
	return items, nil
}
