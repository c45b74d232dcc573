package api

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"sort"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/policy"
)

const maxPageSize = 1000

// maxPageTime ends a page early where few of many candidates are allowed.
var maxPageTime = 5 * time.Second

type searchAnswer struct {
	Page struct {
		NextToken string `json:"next_token"`
		Count     int    `json:"count"`
	} `json:"page"`
	Context *explanation    `json:"context,omitempty"`
	Results []policy.Entity `json:"results"`
}

// cursor is what a page token holds. It names only a result that the asker has seen,
// and grants nothing, so it needs no key and any server can take it.
type cursor struct {
	// Question is a hash of the search, which may not change between pages.
	Question []byte `json:"q"`
	Limit    int    `json:"l"`
	// After is the key of the last result, and Skip how many candidates after it were tried in vain.
	After string `json:"a"`
	Skip  int    `json:"s"`
}

func (c *questionCall) search(sought decision.Sought) error {
	q := c.newQuestion()
	if err := c.members.readQuestion(q, sought); err != nil {
		return err
	}
	if err := c.mayAsk(q); err != nil {
		return err
	}
	from, err := c.readPage(q, sought)
	if err != nil {
		return err
	}
	start := time.Now()
	answer, err := c.findPage(q, sought, from, start.Add(maxPageTime))
	c.record(new(c.AuthZEN.Report(c.dir, q, err)), start)
	if err != nil {
		return err
	}
	answer.Page.Count = len(answer.Results)
	return reply(c.call, http.StatusOK, answer)
}

func (c *questionCall) readPage(q *decision.Question, sought decision.Sought) (cursor, error) {
	page, pageErr := c.members.object("", "page")
	token, tokenErr := optional[string](page, "page.", "token", "a string")
	number, limitErr := optional[json.Number](page, "page.", "limit", "a whole number")
	asked, askedErr := json.Marshal(q.AccessRequest)
	if err := cmp.Or(pageErr, tokenErr, limitErr, askedErr); err != nil {
		return cursor{}, err
	}
	limit, err := cmp.Or(number, "0").Int64()
	if err != nil || limit < 0 {
		return cursor{}, reason.BadQuestion.Deny("page.limit must be a whole number that is not negative")
	}
	hash := sha256.Sum256(append(asked, sought...))
	first := cursor{Question: hash[:12], Limit: int(cmp.Or(min(limit, maxPageSize), maxPageSize))}
	if token == "" {
		return first, nil
	}
	var next cursor
	text, err := base64.RawURLEncoding.DecodeString(token)
	switch {
	case err != nil || json.Unmarshal(text, &next) != nil || next.Skip < 0 || next.Limit < 1 || next.Limit > maxPageSize:
		return cursor{}, reason.BadQuestion.Deny("page.token is not the next_token of an earlier page")
	case !slices.Equal(next.Question, first.Question) || limit != 0 && next.Limit != first.Limit:
		return cursor{}, reason.BadQuestion.Deny("page.token is from another search; repeat the first request and change only the token")
	}
	return next, nil
}

// findPage goes on past a full page to the next result, so that the last page has no token.
func (c *questionCall) findPage(q *decision.Question, sought decision.Sought, at cursor, deadline time.Time) (*searchAnswer, error) {
	ctx, page := c.request.Context(), &searchAnswer{Results: []policy.Entity{}}
	candidates, err := c.AuthZEN.Candidates(ctx, c.dir, q, sought)
	if errors.Is(err, decision.ErrNothingListed) {
		page.Context = &explanation{Reason: err.Error() + "; define the Rego rule " + string(sought) + "s beside api.authzen.decision"}
		return page, nil
	} else if err != nil {
		return nil, err
	}
	candidates = candidates[sort.Search(len(candidates), func(i int) bool { return candidates[i].Key() > at.After }):]
	for i, candidate := range candidates[min(at.Skip, len(candidates)):] {
		if err := ctx.Err(); err != nil {
			return nil, err
		} else if i > 0 && time.Now().After(deadline) {
			return page, page.continueAt(at)
		}
		switch allowed, err := c.try(q.With(sought, candidate), page); {
		case err != nil:
			return nil, err
		case !allowed:
			at.Skip++
		case len(page.Results) == at.Limit:
			at.Skip = 0 // A count would overshoot if a candidate went away before the next page.
			return page, page.continueAt(at)
		default:
			page.Results, at.After, at.Skip = append(page.Results, candidate), candidate.Key(), 0
		}
	}
	return page, nil
}

// try asks about one candidate, and notes on the page if the answer is unknown.
func (c *questionCall) try(q *decision.Question, page *searchAnswer) (allowed bool, err error) {
	// A listed resource can name a project about which the asker may not ask.
	if err := c.mayAsk(q); isForbidden(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	answer := c.AuthZEN.Evaluate(c.request.Context(), c.dir, q)
	if answer.Code == reason.PolicyUnknown {
		missing := slices.Concat(cmp.Or(page.Context, &explanation{}).Missing, answer.Missing)
		slices.Sort(missing)
		missing = slices.Compact(missing)
		page.Context = &explanation{Code: answer.Reason, Reason: "some results may be left out, as the policy " + decision.WhyUnknown(missing), Missing: missing}
	}
	return answer.Allowed, failureIn(&answer.Outcome)
}

func (s *searchAnswer) continueAt(at cursor) error {
	text, err := json.Marshal(at)
	s.Page.NextToken = base64.RawURLEncoding.EncodeToString(text)
	return err
}
