package config

import (
	"slices"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/textfile"
)

// AuthZEN is the decision API, at which applications ask a service's policy about their own records.
type AuthZEN struct {
	Position textfile.Position `json:"-"`
	// The service whose policy answers. An action is the name of one of its rules. Default: the only service.
	Service string `json:"service"`
	// A Rego rule of that policy, such as `data.orders.allow`, which answers every question instead. Searches range over the rules `resources` and `actions` beside it.
	Decision string `json:"decision"`
}

func (a *AuthZEN) complete(services []Service) error {
	var names []string
	for i := range services {
		names = append(names, services[i].Name)
	}
	if a.Service == "" && len(names) == 1 {
		a.Service = names[0]
	}
	at := slices.Index(names, a.Service)
	switch {
	case a.Service == "":
		return a.Position.Errorf("api.authzen needs service, the name of the one in services whose policy answers")
	case at < 0:
		return a.Position.Errorf("api.authzen.service is %q, which is not in services%s", a.Service, suggest.Hint(a.Service, names))
	}
	services[at].Policy.AnswersAuthZEN = a.Decision != ""
	return nil
}
