// Package access answers questions about access: who can make a request, what a
// caller can reach, what a change would do, and what a decision log shows.
//
// It chooses which questions to ask and arranges the answers. Every verdict comes from package decision.
package access

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/rego"
)

// Survey answers for one configuration and one directory, at one time. It is safe
// for concurrent use, and worth keeping while those stand: it indexes the directory once.
type Survey struct {
	inquirer *decision.Inquirer
	dir      *directory.Snapshot
	holders  func() *directory.Holders
	// scopes starts with none.
	scopes func() []directory.Scope
}

// New surveys an engine's configuration over a directory, as of now.
func New(engine *decision.Engine, dir *directory.Snapshot, now time.Time) *Survey {
	dir = dir.At(now)
	return &Survey{
		inquirer: engine.Inquirer(dir, now), dir: dir, holders: sync.OnceValue(dir.Holders),
		scopes: sync.OnceValue(func() []directory.Scope { return append([]directory.Scope{{}}, dir.Scopes()...) }),
	}
}

// Directory is the one surveyed, without what has ended.
func (s *Survey) Directory() *directory.Snapshot { return s.dir }

// Verdict is what comes of a request.
type Verdict string

// The verdicts.
const (
	Allow   Verdict = "allow"
	Unknown Verdict = "unknown"
	Deny    Verdict = "deny"
)

// Scope is a directory.Scope as results show it. It is zero for a caller who has none.
type Scope struct {
	ProjectID   string `json:"project_id,omitempty"`
	DomainID    string `json:"domain_id,omitempty"`
	SystemScope string `json:"system_scope,omitempty"`
}

func scopeOf(scope directory.Scope) Scope {
	shown := Scope{ProjectID: scope.ProjectID, DomainID: scope.DomainID}
	if scope.System {
		shown.SystemScope = "all"
	}
	return shown
}

func (s Scope) inDirectory() directory.Scope {
	return directory.Scope{ProjectID: s.ProjectID, DomainID: s.DomainID, System: s.SystemScope != ""}
}

func (s Scope) String() string {
	switch {
	case s.ProjectID != "":
		return "project " + s.ProjectID
	case s.DomainID != "":
		return "domain " + s.DomainID
	case s.SystemScope != "":
		return "the system"
	}
	return "no scope"
}

// Holder is a user, a group or anyone. A group stands for the callers that a mapping puts in it.
type Holder struct {
	UserID    string `json:"user_id,omitempty"`
	UserName  string `json:"user_name,omitempty"`
	GroupID   string `json:"group_id,omitempty"`
	GroupName string `json:"group_name,omitempty"`
	Anyone    bool   `json:"anyone,omitempty"`
}

func (h Holder) String() string {
	kind, id, name := "user", h.UserID, h.UserName
	switch {
	case h.Anyone:
		return "anyone"
	case h.GroupID != "":
		kind, id, name = "group", h.GroupID, h.GroupName
	}
	if name == "" || name == id {
		return kind + " " + id
	}
	return kind + " " + name + " (" + id + ")"
}

// Route is one method of a route. Method is "*" for any.
type Route struct {
	Service string `json:"service"`
	Method  string `json:"method"`
	Path    string `json:"path"`
}

func (r Route) String() string { return r.Service + " " + r.Method + " " + r.Path }

// Answer is a verdict with its conditions and its grounds.
type Answer struct {
	Verdict Verdict `json:"verdict"`
	// Reason says what an unknown verdict depends on, or why anyone is let through.
	Reason string `json:"reason,omitempty"`
	// Where has the values that a route's variables need.
	Where map[string]string `json:"where,omitempty"`
	// Actions are those that are not denied, if some of the route's are.
	Actions []string `json:"actions,omitempty"`
	// Authentication is set if the verdict takes another way than the route's first.
	Authentication config.Way `json:"authentication,omitempty"`
	Via            []Grant    `json:"via"`
}

func answerOf(found *decision.Finding) Answer {
	answer := Answer{Verdict: Deny, Actions: found.Actions, Authentication: found.Way, Via: []Grant{}}
	switch found.Verdict {
	case rego.Allow:
		answer.Verdict = Allow
	case rego.Unknown:
		answer.Verdict, answer.Reason = Unknown, "depends on "+strings.Join(slices.Concat(found.Open, found.Stored), ", ")
		if found.Refused {
			answer.Reason += "; keyway refuses it, since on_unknown is deny"
		} else if len(found.Open) == 0 {
			answer.Reason += "; keyway leaves it to the service"
		}
	default:
	}
	return answer
}

// forAnyone is what a caller without credentials gets, given what the pass found.
func forAnyone(e *decision.Endpoint, found Answer) Answer {
	switch {
	case found.Verdict == Allow:
		found.Reason = "anyone: the route is public"
	case e.Shadow:
		return Answer{Verdict: Allow, Reason: "anyone: the route is in shadow mode, so its denials are not enforced", Via: []Grant{}}
	}
	return found
}

// certificateBlocks lists whom the blocks name that name no user.
func certificateBlocks(dir *directory.Snapshot) (blocked []string) {
	for block := range dir.Blocks() {
		if block.UserID == "" {
			blocked = append(blocked, block.Whom())
		}
	}
	return blocked
}

// noteOnBlocks is for an answer about callers whose certificates are not given.
func (s *Survey) noteOnBlocks() []string {
	if certificateBlocks(s.dir) == nil {
		return nil
	}
	return []string{"blocked certificates and SPIFFE IDs are not counted, since the directory cannot know whose they are; see `keyway block list`"}
}

// notesOn says what the directory cannot know of those who call some endpoints.
func notesOn(endpoints ...*decision.Endpoint) []string {
	notes := []string{}
	for _, limit := range []struct {
		way  config.Way
		note string
	}{
		{config.ByKeystoneToken, "a Keystone token carries its own user and roles, which the directory knows only as far as it mirrors them"},
		{config.ByOAuthToken, "an OAuth token carries its own user and roles, which the directory cannot know"},
		{config.BySignedToken, "a signed token carries its own user and roles, which the directory cannot know"},
	} {
		if slices.ContainsFunc(endpoints, func(e *decision.Endpoint) bool { return !e.Public && slices.Contains(e.Ways, limit.way) }) {
			notes = append(notes, limit.note)
		}
	}
	if slices.ContainsFunc(endpoints, func(e *decision.Endpoint) bool { return e.ReadsServiceToken() }) {
		notes = append(notes, "a rule reads the service token, and these answers are for requests without one")
	}
	return notes
}
