package decision

import (
	"errors"
	"regexp"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
)

var (
	namesScope     = regexp.MustCompile(`(?i)^x-(project|domain|tenant)`)
	suggestsCaller = regexp.MustCompile(`(?i)(^|[-_])(user(name|id)?|roles?|groups?|e?-?mail|admin|identity|principal|subject|auth|tenant|project)($|[-_])`)
)

// checkClientsValue judges a header whose value the client chooses. A backend believes the
// identity headers, so one that says who is calling is refused. One that names a scope is
// only warned of, since a rule may tie it to the caller, and so is any whose name suggests either.
func (f *forwarding) checkClientsValue(settings *config.Service, name string) error {
	const advice = "fill it from {caller.…} or {scope.…}, or give it a name that no backend takes for the caller's identity"
	switch isIdentity := isIdentityHeader(name); {
	case isIdentity && !namesScope.MatchString(name):
		return errors.New("the client would choose its value, and so who it is or what roles it has; " + advice)
	case isIdentity || suggestsCaller.MatchString(name):
		f.warnings = append(f.warnings, settings.Position.Errorf(
			"header %s of service %q: the client chooses its value; unless the policy checks that, %s", name, settings.Name, advice).Error())
	}
	return nil
}

// isIdentityHeader goes by whether a policy may set the header.
func isIdentityHeader(name string) bool {
	return len(extauthz.Decision{Allowed: true, Edits: &extauthz.Edits{Headers: []extauthz.Header{{Name: name}}}}.Dropped()) > 0
}
