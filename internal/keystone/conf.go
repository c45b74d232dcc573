package keystone

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Conf is a keystone.conf, read as oslo.config reads it. INI libraries differ
// from that on repeated keys, comments after a value and $ references.
type Conf struct {
	options    map[option][]written
	hasSection bool
}

type option struct{ section, name string }

// written is one value of an option, before references are replaced.
type written struct {
	at   textfile.Position
	text string
}

// ReadConf reads a file, and then the *.conf files of the folder beside it that has its name and ".d".
func ReadConf(path string) (*Conf, error) {
	conf := &Conf{options: map[option][]written{}}
	paths := []string{path}
	entries, err := os.ReadDir(path + ".d")
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; Keystone reads the files in it too", err)
	}
	for _, entry := range entries {
		if name := entry.Name(); strings.HasSuffix(name, ".conf") && !strings.HasPrefix(name, ".") {
			paths = append(paths, filepath.Join(path+".d", name))
		}
	}
	for _, path := range paths {
		if err := conf.read(path); err != nil {
			return nil, err
		}
	}
	if !conf.hasSection {
		return nil, textfile.Position{File: path}.Errorf("the file has no [section]; is this a keystone.conf?")
	}
	return conf, nil
}

func (c *Conf) read(path string) error {
	text, err := textfile.Read(path)
	if err != nil {
		return err
	}
	var section string
	var open *written // the value that an indented line continues, even one that looks like a comment
	for i, line := range strings.Split(string(text), "\n") {
		at, trimmed := textfile.Position{File: path, Line: i + 1}, strings.TrimSpace(line)
		split := strings.IndexAny(trimmed, "=:")
		switch {
		case trimmed != "" && open != nil && (line[0] == ' ' || line[0] == '\t'):
			open.text += "\n" + trimmed
		case trimmed == "" || trimmed[0] == '#' || trimmed[0] == ';':
			open = nil
		case trimmed[0] == '[' && strings.HasSuffix(trimmed, "]"):
			section, open, c.hasSection = sectionName(trimmed[1:len(trimmed)-1]), nil, true
		case split <= 0 || section == "" || trimmed[0] == '[':
			// The line is not quoted, since it may hold a password.
			return at.Errorf("expected a [section], or name = value within one; is this a keystone.conf?")
		default:
			key := option{section, strings.TrimSpace(trimmed[:split])}
			c.options[key] = append(c.options[key], written{at, unquote(strings.TrimSpace(trimmed[split+1:]))})
			open = &c.options[key][len(c.options[key])-1]
		}
	}
	return nil
}

const defaultSection = "DEFAULT"

func sectionName(written string) string {
	if written == defaultSection {
		return written
	}
	return strings.ToLower(written)
}

// values returns an option's values. A variable such as OS_TOKEN__EXPIRATION replaces the files'.
func (c *Conf) values(section, name string) []written {
	variable := strings.ToUpper("OS_" + section + "__" + name)
	if text, set := os.LookupEnv(variable); set {
		return []written{{textfile.Position{File: variable}, text}}
	}
	return c.options[option{section, name}]
}

func unquote(text string) string {
	if len(text) > 1 && (text[0] == '"' || text[0] == '\'') && text[len(text)-1] == text[0] {
		return text[1 : len(text)-1]
	}
	return text
}

// All returns every value of an option that may be repeated, but for empty ones.
// The section is in lower case, but for DEFAULT.
func (c *Conf) All(section, name string) ([]string, error) {
	var values []string
	for _, value := range c.values(section, name) {
		text, err := c.expand(section, value, new(0))
		if err != nil {
			return nil, err
		}
		if text != "" {
			values = append(values, text)
		}
	}
	return values, nil
}

// Last returns the value of an ordinary option, or "" if it is not set.
func (c *Conf) Last(section, name string) (string, error) {
	values := c.values(section, name)
	if len(values) == 0 {
		return "", nil
	}
	return c.expand(section, values[len(values)-1], new(0))
}

// maxReferences bounds those that one value follows in all, which ends a circle and keeps a few lines from filling memory.
const maxReferences = 100

var reference = regexp.MustCompile(`[\\$]\$|\$([A-Za-z_][\w.]*)|\$\{([A-Za-z_][\w.]*)\}`)

// expand replaces $name and $section.name, with or without braces. $$ and \$ are a dollar sign.
func (c *Conf) expand(section string, value written, followed *int) (string, error) {
	var err error
	text := reference.ReplaceAllStringFunc(value.text, func(found string) string {
		parts := reference.FindStringSubmatch(found)
		name := parts[1] + parts[2]
		if name == "" || err != nil {
			return "$"
		}
		sections := []string{section, defaultSection}
		if in, within, qualified := strings.Cut(name, "."); qualified {
			sections, name = []string{sectionName(in)}, within
		}
		for _, in := range sections {
			if values := c.values(in, name); len(values) > 0 && *followed < maxReferences {
				*followed++
				found, err = c.expand(in, values[len(values)-1], followed)
				return found
			}
		}
		err = value.at.Errorf("%s refers to no option of this file, to itself, or to over %d others; write its value, or $$ for a dollar sign", found, maxReferences)
		return ""
	})
	return text, err
}
