package policy

import (
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/format/oslo"
)

// What a Check compares tells which questions are worth asking. It never answers one.

// NamedUsers lists the ids of the users whom a question with NoUserID does not
// stand for. It reports false if they cannot be listed.
func (q *Inquirer) NamedUsers(question Question) (ids []string, listed bool) {
	e := newEvaluation(question)
	defer e.release()
	for _, check := range q.ofAdmin {
		if slices.ContainsFunc(check.TargetKeys(), func(key string) bool { return strings.HasPrefix(key, "user_") || key == "token" }) {
			return nil, false
		}
	}
	for _, open := range q.credentials {
		for _, e.ofAdmin = range [...]bool{false, true} {
			if id, filled := open.check.Wanted(e); filled && open.gaps&NoUserID != 0 {
				ids = append(ids, id)
			}
		}
	}
	return ids, true
}

// Telling lists the values of a key of the target that the Check tells from all
// others, for a caller. It reports false if there may be more.
func (q *Inquirer) Telling(caller *Caller, key string) (values []string, all bool) {
	e := newEvaluation(Question{Caller: caller})
	defer e.release()
	all = !q.Reads("target", key)
	for _, check := range q.check.substituted {
		if slices.Contains(check.TargetKeys(), key) {
			passing, listed := check.Passing(e)
			values, all = append(values, passing...), all && listed && check.Credential() != oslo.IsAdmin
		}
	}
	return values, all
}

// ReadsPath reports whether the Check may read the request's path itself.
func (q *Inquirer) ReadsPath() bool {
	return q.Reads("request", "path") || q.Reads("parsed_path") || q.Reads("attributes", "request", "http", "path")
}

// Constants lists the texts in an oslo rule. Two callers of whom it names neither
// differ to it only in their roles and in which of their ids and names are equal.
// It reports false for a Check of which that cannot be said.
func (q *Inquirer) Constants() (texts []string, all bool) {
	e := newEvaluation(Question{})
	defer e.release()
	for _, check := range slices.Concat(q.compared, q.ofAdmin) {
		found, ok := check.Passing(e)
		if text, isConstant := check.Wanted(e); isConstant {
			found = []string{text}
		} else if !ok && len(check.TargetKeys()) > 0 {
			return nil, false
		}
		texts = append(texts, found...)
	}
	return texts, q.decision == nil
}

// ReadsServiceToken reports whether the Check may read who sent a request on the user's behalf.
func (q *Inquirer) ReadsServiceToken() bool {
	return slices.ContainsFunc(q.credentials, func(open openCredential) bool { return open.gaps&NoServiceToken != 0 }) ||
		q.decision != nil && len(q.placesOf(NoServiceToken)) > 0
}
