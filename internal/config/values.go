package config

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Path is a file or folder that keyway reads. Load resolves it against the
// configuration file, and a server reloads when it changes.
type Path string

// OutputPath is a file or folder that keyway writes. It is resolved like a
// Path, but not watched.
type OutputPath string

// Strings returns paths as plain strings.
func Strings(paths []Path) []string {
	plain := make([]string, len(paths))
	for i, path := range paths {
		plain[i] = string(path)
	}
	return plain
}

// Duration is a length of time written with its unit, such as 30s or 1h30m.
type Duration struct{ time.Duration }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	if err != nil || parsed <= 0 {
		return fmt.Errorf("%q is not a length of time; write one above zero with its unit, such as 30s, 5m or 24h", text)
	}
	d.Duration = parsed
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

func (d *Duration) setDefault(value time.Duration) {
	if d.Duration == 0 {
		d.Duration = value
	}
}

// Secret is text that must stay out of logs. It is written in place, or as
// {file: PATH} or {env: NAME}.
type Secret struct {
	// The secret itself.
	Value string `json:"value"`
	// A file that holds the secret; white space around it is dropped.
	File Path `json:"file"`
	// An environment variable that holds the secret.
	Env string `json:"env"`
}

// BindNode implements textfile.NodeBinder.
func (s *Secret) BindNode(name string, node *yaml.Node) error {
	if node.Kind == yaml.ScalarNode {
		s.Value = node.Value
		return nil
	}
	type sources Secret
	if err := textfile.Bind(name, node, (*sources)(s)); err != nil {
		return err
	}
	if len(node.Content) != 2 || !s.IsSet() {
		return textfile.Position{File: name, Line: node.Line}.Errorf("a secret takes exactly one of value, file and env")
	}
	return nil
}

// IsSet reports whether the configuration gives the secret.
func (s Secret) IsSet() bool { return s != Secret{} }

// String hides the secret from anything that prints it.
func (Secret) String() string { return "(secret)" }

// Reveal returns the secret, reading its file or variable. One that is not set is "".
func (s Secret) Reveal() (string, error) {
	switch {
	case s.File != "":
		text, err := textfile.Read(string(s.File))
		secret := strings.TrimSpace(string(text))
		if err == nil && secret == "" {
			err = fmt.Errorf("%s: the file is empty, but should hold a secret", s.File)
		}
		return secret, err
	case s.Env != "" && os.Getenv(s.Env) == "":
		return "", errors.New("the environment variable " + s.Env + " is not set, but should hold a secret")
	case s.Env != "":
		return os.Getenv(s.Env), nil
	}
	return s.Value, nil
}
