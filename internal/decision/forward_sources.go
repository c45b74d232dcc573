package decision

import (
	"errors"
	"regexp"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/headername"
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
	switch isIdentity := headername.IsIdentity(name); {
	case isIdentity && !namesScope.MatchString(name):
		return errors.New("the client would choose its value, and so who it is or what roles it has; " + advice)
	case isIdentity || suggestsCaller.MatchString(name):
		f.warnings = append(f.warnings, settings.Position.Errorf(
			"header %s of service %q: the client chooses its value; unless the policy checks that, %s", name, settings.Name, advice).Error())
	}
	return nil
}
