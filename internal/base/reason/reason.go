// Package reason names every way in which a check can end. A code is stable:
// it appears in logs, metrics and Envoy's dynamic metadata.
package reason

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// Code is one reason, with the HTTP status that it is answered with.
type Code struct {
	Name   string
	Status int
	// Cause and Fix are the manual's entry for the code.
	Cause, Fix string
}

var codes []*Code

func define(name string, status int, cause, fix string) *Code {
	code := &Code{Name: name, Status: status, Cause: cause, Fix: fix}
	codes = append(codes, code)
	return code
}

// All lists every code, by status and then name.
func All() []*Code {
	return slices.SortedFunc(slices.Values(codes), func(a, b *Code) int {
		return cmp.Or(cmp.Compare(a.Status, b.Status), cmp.Compare(a.Name, b.Name))
	})
}

// Denial is a stage's refusal of a request.
type Denial struct { //nolint:errname // A denial is an answer, not a fault.
	Code *Code
	// Detail tells the operator what is wrong and what to change. It may name
	// users and projects, so it never reaches the caller.
	Detail string
	// Challenge is the WWW-Authenticate header of a 401, if the stage has one.
	Challenge string
	// UserID is the user who is refused, if that much was found out.
	UserID string
}

func (d *Denial) Error() string { return d.Detail }

// Deny refuses a request for this reason; the arguments form the detail.
func (c *Code) Deny(format string, args ...any) *Denial {
	return &Denial{Code: c, Detail: fmt.Sprintf(format, args...)}
}

// About names the user whom err, which may be nil, refuses.
func About(userID string, err error) error {
	if err == nil {
		return nil
	}
	denial := *Of(err) // A copy, since a refusal may be shared.
	denial.UserID = userID
	return &denial
}

// Is reports whether err is a denial for this reason.
func (c *Code) Is(err error) bool { return err != nil && Of(err).Code == c }

// Of returns the denial that err, which must not be nil, is or wraps. Any
// other error means that we cannot know, and becomes InternalError.
func Of(err error) *Denial {
	if denial, ok := errors.AsType[*Denial](err); ok {
		return denial
	}
	return InternalError.Deny("%v", err)
}
