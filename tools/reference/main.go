// Command reference writes what is derived from the source: the reference pages
// under docs/, the JSON Schemas, and the record of what releases have promised.
// Run it from the top of the checkout, as `make generate` does.
package main

import (
	"fmt"
	"os"
	"path/filepath"
)

func main() {
	if err := writeAll("."); err != nil {
		fmt.Fprintln(os.Stderr, "reference:", err)
		os.Exit(1)
	}
}

func writeAll(root string) error {
	files, err := generate(root)
	if err != nil {
		return err
	}
	for name, content := range files {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
			return err
		}
	}
	return nil
}

const generatedNote = "<!-- Written by `make generate` from the source. -->\n\n"

// generate returns the content of each derived file, by its path under root.
func generate(root string) (map[string]string, error) {
	s, err := readSource(root)
	if err != nil {
		return nil, err
	}
	promised, err := readBaseline(root)
	if err != nil {
		return nil, err
	}
	return map[string]string{
		"docs/reference/configuration.md": configurationPage(s.configuration),
		"docs/reference/cli.md":           commandsPage(),
		"docs/reference/reasons.md":       reasonsPage(),
		"docs/reference/metrics.md":       s.metricsPage(),
		"schemas/config.schema.json":      jsonSchema("keyway configuration", s.configuration),
		"schemas/directory.schema.json":   jsonSchema("keyway directory file", s.directory),
		baselineFile:                      baselineText(append(promised, s.surface()...)),
	}, nil
}
