// Package starter makes the files of a first, working deployment.
package starter

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/manifests"
)

//go:embed files application
var templates embed.FS

// Files holds the content of files by name.
type Files map[string][]byte

// Shop returns a deployment that runs as it is: a configuration, a directory, a
// policy, Envoy's configuration, and certificates from a new throwaway CA.
func Shop() (Files, error) { return deployment("files", "alex") }

// deployment returns the files of a folder of templates, with Envoy's, and certificates for it and the callers.
func deployment(folder string, callers ...string) (Files, error) {
	files := Files{"envoy.yaml": []byte(manifests.EnvoyEdge)}
	entries, err := templates.ReadDir(folder)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		if files[entry.Name()], err = templates.ReadFile(folder + "/" + entry.Name()); err != nil {
			return nil, err
		}
	}
	ca, err := devca.NewCA(devca.Named("Acme CA", "acme"))
	if err != nil {
		return nil, err
	}
	pairs := map[string]*devca.KeyPair{"ca": ca}
	if pairs["server"], err = ca.Issue(devca.Localhost()); err != nil {
		return nil, err
	}
	for _, name := range callers {
		if pairs[name], err = ca.Issue(devca.Named(name, "acme")); err != nil {
			return nil, err
		}
	}
	if err := files.addPairs(pairs); err != nil {
		return nil, err
	}
	return files, nil
}

// addPairs adds NAME.pem and NAME.key for each.
func (f Files) addPairs(pairs map[string]*devca.KeyPair) (err error) {
	for name, pair := range pairs {
		f[name+".pem"] = pair.CertPEM()
		if f[name+".key"], err = pair.KeyPEM(); err != nil {
			return err
		}
	}
	return nil
}

// Names lists the files in order.
func (f Files) Names() []string { return slices.Sorted(maps.Keys(f)) }

// Write creates all of the files in folder or none, and overwrites nothing.
func (f Files) Write(folder string) error {
	var existing []string
	for _, name := range f.Names() {
		if _, err := os.Lstat(filepath.Join(folder, name)); err == nil {
			existing = append(existing, name)
		}
	}
	if existing != nil {
		return fmt.Errorf("%s already holds %s, and nothing is overwritten; choose a new folder", folder, strings.Join(existing, ", "))
	}
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return err
	}
	var created []string
	for name, content := range f {
		path, mode := filepath.Join(folder, name), fs.FileMode(0o644)
		if strings.HasSuffix(name, ".key") {
			mode = 0o600
		}
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
		if err == nil {
			created = append(created, path)
			_, err = file.Write(content)
			err = errors.Join(err, file.Close())
		}
		if err != nil {
			for _, path := range created {
				err = errors.Join(err, os.Remove(path))
			}
			return err
		}
	}
	return nil
}
