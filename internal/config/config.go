// Package config reads the configuration file into plain values, with defaults
// filled in and paths resolved. The comment on each field is that key's entry
// in the reference and the JSON Schema.
package config

import (
	"errors"
	"path/filepath"
	"reflect"
	"slices"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Config is the whole configuration file.
type Config struct {
	// Position is where the configuration was read from.
	Position textfile.Position `json:"-"`
	// The addresses to serve on. A change needs a restart.
	Listen Listen `json:"listen"`
	// The folder for the embedded store and the keys that keyway makes. A change needs a restart. Default: `state`.
	StateDir OutputPath `json:"state_dir"`
	// Where the directory of users, projects and roles is kept. A change to anything but `files` needs a restart.
	Store Store `json:"store"`
	// Which client certificates are believed.
	Certificates Certificates `json:"certificates"`
	// Identities that an earlier Envoy filter, such as `jwt_authn`, has verified and left in dynamic metadata.
	MetadataSources []MetadataSource `json:"metadata_sources"`
	// The one project whose callers get `X-Is-Admin-Project: True`. Default: every caller gets it.
	AdminProject AdminProject `json:"admin_project" bind:"filled"`
	// The services that keyway stands in front of.
	Services []Service `json:"services"`
	// How the assertions that services ask for are signed.
	Assertions *Assertions `json:"assertions"`
	// The token endpoint and the Identity API, served on `listen.api`.
	API *API `json:"api"`
	// The other issuers whose tokens are accepted.
	Tokens Tokens `json:"tokens"`
	// Tokens and messages that are verified offline by their signature. Off unless set.
	Signed *Signed `json:"signed"`
	// The Keystone that `keyway keystone sync` copies from.
	Keystone *Keystone `json:"keystone"`
	// Logs, traces and profiles. A change needs a restart.
	Telemetry Telemetry `json:"telemetry"`
	// Bounds on the server's work and memory.
	Limits Limits `json:"limits"`
}

// Load reads a configuration file and reports all of its mistakes at once.
func Load(path string) (*Config, error) {
	document, err := textfile.Single(path)
	if err != nil {
		return nil, err
	}
	c := &Config{StateDir: "state"}
	if err := textfile.Bind(path, document, c); err != nil {
		return nil, err
	}
	folder := filepath.Dir(path)
	eachPath(reflect.ValueOf(c), func(path reflect.Value) {
		if !filepath.IsAbs(path.String()) {
			path.SetString(filepath.Join(folder, path.String()))
		}
	})
	if err := c.complete(); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Config) complete() error {
	c.Certificates.CRLFolder = OutputPath(filepath.Join(string(c.StateDir), "crls"))
	errs := []error{
		c.Listen.complete(filepath.Dir(c.Position.File)), c.Store.complete(), c.Certificates.Complete(),
		c.AdminProject.complete(), c.Tokens.complete(c.API), c.Telemetry.complete(), c.Limits.complete(),
		c.completeServices(), c.completeAssertions(), c.completePolicies(),
	}
	for i := range c.MetadataSources {
		errs = append(errs, c.MetadataSources[i].complete())
	}
	if c.API != nil {
		errs = append(errs, c.API.complete(c.StateDir, c.Listen.API))
	} else if c.Listen.API != "" {
		errs = append(errs, c.Listen.Position.Errorf("listen.api is set, so an api section with its url is needed"))
	}
	if c.Signed != nil {
		errs = append(errs, c.Signed.complete())
	}
	if c.Keystone != nil {
		errs = append(errs, c.Keystone.complete())
	}
	return errors.Join(errs...)
}

// Inputs lists the configuration file and every file or folder that it names for reading.
func (c *Config) Inputs() []string {
	inputs := []string{c.Position.File}
	eachPath(reflect.ValueOf(c), func(path reflect.Value) {
		if path.Type() == reflect.TypeFor[Path]() {
			inputs = append(inputs, path.String())
		}
	})
	slices.Sort(inputs)
	return slices.Compact(inputs)
}

// eachPath visits every Path and OutputPath that is set.
func eachPath(value reflect.Value, visit func(path reflect.Value)) {
	switch value.Kind() { //nolint:exhaustive // No other kind holds a path.
	case reflect.Pointer:
		eachPath(value.Elem(), visit)
	case reflect.Slice:
		for i := range value.Len() {
			eachPath(value.Index(i), visit)
		}
	case reflect.Struct:
		for field, member := range value.Fields() {
			if field.IsExported() {
				eachPath(member, visit)
			}
		}
	case reflect.String:
		isPath := value.Type() == reflect.TypeFor[Path]() || value.Type() == reflect.TypeFor[OutputPath]()
		if isPath && value.String() != "" {
			visit(value)
		}
	}
}
