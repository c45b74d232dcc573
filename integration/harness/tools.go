package harness

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

var findRoot = sync.OnceValues(func() (string, error) {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("find the checkout: %w", err)
	}
	return filepath.Dir(strings.TrimSpace(string(goMod))), nil
})

var buildKeyway = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("KEYWAY_BIN"); path != "" {
		return filepath.Abs(path)
	}
	root, err := findRoot()
	if err != nil {
		return "", err
	}
	if output, err := exec.Command("make", "-C", root, "build").CombinedOutput(); err != nil {
		return "", fmt.Errorf("make build: %w\n%s", err, output)
	}
	return filepath.Join(root, "bin", "keyway"), nil
})

// Source returns the absolute path of a file in the checkout.
func (l *Lab) Source(name string) string {
	l.Helper()
	root, err := findRoot()
	l.Must(err)
	return filepath.Join(root, name)
}

// Binary returns the path of keyway: $KEYWAY_BIN, or else bin/keyway, built on first use.
func (l *Lab) Binary() string {
	l.Helper()
	path, err := buildKeyway()
	l.Must(err)
	return path
}

// ToolsDir returns the folder that tools/install fills: $KEYWAY_TOOLS, or .tools in the checkout.
func (l *Lab) ToolsDir() string {
	l.Helper()
	dir := cmp.Or(os.Getenv("KEYWAY_TOOLS"), ".tools")
	if filepath.IsAbs(dir) {
		return dir
	}
	return l.Source(dir)
}

// Tool returns the path of an installed tool, such as "envoy",
// "python/bin/openstack" or "node/node_modules". A missing one is a failure.
func (l *Lab) Tool(name string) string {
	l.Helper()
	path := filepath.Join(l.ToolsDir(), name)
	if _, err := os.Stat(path); err != nil {
		tool, _, _ := strings.Cut(name, "/")
		l.Fatalf("%v; run `tools/install %s`, as make does", err, tool)
	}
	return path
}
