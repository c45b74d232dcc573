package keystone

import (
	"regexp"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Conf is a keystone.conf, read as oslo.config reads it. INI libraries differ
// from that on repeated keys, comments after a value and $ references.
type Conf struct {
	options map[option][]written
}

type option struct{ section, name string }

// written is one value of an option, before references are replaced.
type written struct {
	at   textfile.Position
	text string
}

// ReadConf reads a file.
func ReadConf(path string) (*Conf, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	conf := &Conf{options: map[option][]written{}}
	var section string
	var open *written // the value that an indented line continues
	for i, line := range strings.Split(string(text), "\n") {
		at, trimmed := textfile.Position{File: path, Line: i + 1}, strings.TrimSpace(line)
		split := strings.IndexAny(trimmed, "=:")
		switch {
		case trimmed == "" || trimmed[0] == '#' || trimmed[0] == ';':
			open = nil
		case open != nil && (line[0] == ' ' || line[0] == '\t'):
			open.text += "\n" + trimmed
		case trimmed[0] == '[' && strings.HasSuffix(trimmed, "]"):
			section, open = strings.ToLower(trimmed[1:len(trimmed)-1]), nil
		case split <= 0 || section == "":
			// The line is not quoted, since it may hold a password.
			return nil, at.Errorf("expected a [section], or name = value within one; is this a keystone.conf?")
		default:
			key := option{section, strings.TrimSpace(trimmed[:split])}
			conf.options[key] = append(conf.options[key], written{at, unquote(strings.TrimSpace(trimmed[split+1:]))})
			open = &conf.options[key][len(conf.options[key])-1]
		}
	}
	if section == "" {
		return nil, textfile.Position{File: path}.Errorf("the file has no [section]; is this a keystone.conf?")
	}
	return conf, nil
}

func unquote(text string) string {
	if len(text) > 1 && (text[0] == '"' || text[0] == '\'') && text[len(text)-1] == text[0] {
		return text[1 : len(text)-1]
	}
	return text
}

// All returns every value of an option that may be repeated, but for empty ones.
// The section is in lower case, "default" too.
func (c *Conf) All(section, name string) ([]string, error) {
	var values []string
	for _, value := range c.options[option{section, name}] {
		text, err := c.expand(section, value, 0)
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
	values := c.options[option{section, name}]
	if len(values) == 0 {
		return "", nil
	}
	return c.expand(section, values[len(values)-1], 0)
}

const maxReferenceDepth = 8

var reference = regexp.MustCompile(`[\\$]\$|\$([A-Za-z_]\w*)|\$\{(?:(\w+)\.)?([A-Za-z_]\w*)\}`)

// expand replaces $name, ${name} and ${section.name}. $$ and \$ are a dollar sign.
func (c *Conf) expand(section string, value written, depth int) (string, error) {
	var err error
	text := reference.ReplaceAllStringFunc(value.text, func(found string) string {
		parts := reference.FindStringSubmatch(found)
		name := parts[1] + parts[3]
		if name == "" || err != nil {
			return "$"
		}
		sections := []string{section, "default"}
		if parts[2] != "" {
			sections = []string{strings.ToLower(parts[2])}
		}
		for _, in := range sections {
			if values := c.options[option{in, name}]; len(values) > 0 && depth < maxReferenceDepth {
				found, err = c.expand(in, values[len(values)-1], depth+1)
				return found
			}
		}
		err = value.at.Errorf("%s refers to no option of this file, or to itself; write its value, or $$ for a dollar sign", found)
		return ""
	})
	return text, err
}
