package config

import "github.com/keyway/keyway/internal/format/textfile"

// AuthZEN is the decision API, at which applications ask a service's policy about their own records.
type AuthZEN struct {
	Position textfile.Position `json:"-"`
	// The service whose policy answers. An action is the name of one of its rules. Default: the only service.
	Service string `json:"service"`
	// A Rego rule of that policy, such as `data.orders.allow`, which answers every question instead. Searches range over the rules `resources` and `actions` beside it.
	Decision string `json:"decision"`
}
