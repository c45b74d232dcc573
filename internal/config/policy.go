package config

import (
	"errors"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Policy is a service's policy: oslo.policy files, Rego, or both.
type Policy struct {
	Position textfile.Position `json:"-"`
	// The service's registered oslo rules: the output of `oslopolicy-sample-generator`, or Horizon's list format.
	Defaults Path `json:"defaults"`
	// An oslo policy file, YAML or JSON. Its rules override the defaults.
	File Path `json:"file"`
	// Folders like `policy.d`. Their files override `file`, in the order of their names.
	Dirs []Path `json:"dirs"`
	// Also accept each default's deprecated rule, like oslo's `enforce_new_defaults = false`.
	LegacyDefaults bool `json:"legacy_defaults"`
	// Rego files, data files, folders or bundle archives, for routes that name a `decision`.
	Rego []Path `json:"rego"`
	// OPA bundles, which a server polls for. They add to the files above. Hidden files count, but for names that start with `._` or `..`, and so do the rules of a `_test.rego` file that are no tests. oslo rules are in `oslo/data.yaml`, or at the top in `policy.yaml`, `policy.json`, `policy.d/` and `defaults.yaml`. Delta, Wasm and plan bundles are refused, as is a manifest in protobuf. While a local file is refused, a new bundle waits and shows as failed.
	Bundles []Bundle `json:"bundles"`
	// Whose behaviour Rego decisions get where the two differ: `keyway`, or the laxer `opa-envoy-plugin`. Default: `keyway`.
	Dialect Dialect `json:"dialect"`
	// The environment variables in `opa.runtime().env`, or `*` for all. A policy that reads another, or a listed one that is not set, does not load. One that picks a variable at run time needs `*`, under which an unset one is undefined.
	Env []string `json:"env"`
	// A protobuf descriptor set, from `protoc --include_imports -o FILE`, with which gRPC messages are decoded for Rego and for `{body.…}`. For Rego, names are in camelCase, defaults are absent and 64-bit integers are strings. A template takes either spelling of a name, and has the defaults.
	ProtoDescriptor Path `json:"proto_descriptor"`
	// How long a Rego decision may run before it is denied. Default: `200ms`.
	Timeout Duration `json:"timeout"`
	// The hosts that `http.send` and `net.lookup_ip_addr` may reach, or `*` for any. Default: none, and a policy that calls them does not load.
	AllowNetwork []string `json:"allow_network"`
	// Let a Rego decision allow even though a built-in function failed on the way, as stock OPA does.
	IgnoreBuiltinErrors bool `json:"ignore_builtin_errors"`
}

// Dialect is whose behaviour a service's Rego decisions get.
type Dialect string

// The values of Dialect.
const (
	KeywayDialect Dialect = "keyway"
	PluginDialect Dialect = "opa-envoy-plugin"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Dialect) UnmarshalText(text []byte) error {
	return oneOf(d, text, KeywayDialect, PluginDialect)
}

func (c *Config) completePolicies() error {
	var errs []error
	if c.API != nil && len(c.API.Policy.Bundles) > 0 {
		errs = append(errs, c.API.Policy.Position.Errorf("only a service's policy can have bundles; put the API's rules in api.policy.file"))
	}
	for i := range c.Services {
		errs = append(errs, c.Services[i].Policy.complete(c.Services[i].Name, c.StateDir))
	}
	return errors.Join(errs...)
}

func (p *Policy) complete(service string, stateDir OutputPath) error {
	var errs []error
	for _, name := range p.Env {
		if name == "" || name != "*" && strings.ContainsAny(name, "=*") {
			errs = append(errs, p.Position.Errorf("env has %q; list whole names of variables, without values, or * alone", name))
		}
	}
	for i := range p.Bundles {
		errs = append(errs, p.Bundles[i].complete(service, stateDir))
		if slices.ContainsFunc(p.Bundles[:i], func(earlier Bundle) bool { return earlier.URL == p.Bundles[i].URL }) {
			errs = append(errs, p.Bundles[i].Position.Errorf("this bundle is listed twice; keep one"))
		}
	}
	return errors.Join(errs...)
}
