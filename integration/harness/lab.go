// Package harness runs the built keyway with real Envoy and Redis on loopback,
// for the integration suite, the demo and the benchmark. It does not import
// Ginkgo: whatever goes wrong ends the Owner with a message.
package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/keyway/keyway/internal/base/devca"
)

// Issuer is the distinguished name of every Lab's CA.
const Issuer = "CN=Acme CA,O=acme"

// Owner is the test or program that a Lab works for. GinkgoT() and *testing.T
// are Owners; Main provides one for programs.
type Owner interface {
	Helper()
	// Fatalf must not return.
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// Lab is a temporary folder and everything started in it. It ends with its
// Owner: made in an It, a BeforeAll or a BeforeSuite, it lasts that long.
type Lab struct {
	Owner
	// Dir is the working directory of keyway. It starts out with ca.pem,
	// ca.key, server.pem and server.key.
	Dir string
	// CA is named Issuer. It signs Server and what Issue returns.
	CA *devca.KeyPair
	// Server is a certificate for localhost, 127.0.0.1 and ::1.
	Server *devca.KeyPair

	mu        sync.Mutex
	undo      []func()
	processes []*Process
	names     map[string]int
}

var open struct {
	sync.Mutex
	labs []*Lab
}

// New returns a Lab that is closed when owner ends.
func New(owner Owner) *Lab {
	owner.Helper()
	l := &Lab{Owner: owner, names: map[string]int{}}
	dir, err := os.MkdirTemp("", "keyway-") // short, since a unix socket's path must be
	l.Must(err)
	l.Dir = dir
	open.Lock()
	open.labs = append(open.labs, l)
	open.Unlock()
	owner.Cleanup(l.close)

	l.CA = l.NewCA("Acme CA", "acme")
	l.Server = l.Issue(devca.Localhost())
	l.WritePair("ca", l.CA)
	l.WritePair("server", l.Server)
	return l
}

// Must ends the Owner if err is set.
func (l *Lab) Must(err error) {
	l.Helper()
	if err != nil {
		l.Fatalf("%v", err)
	}
}

// Defer runs undo when the Lab closes, last first.
func (l *Lab) Defer(undo func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.undo = append(l.undo, undo)
}

// Path returns the absolute path of a file in the Lab.
func (l *Lab) Path(name string) string { return filepath.Join(l.Dir, name) }

// Write replaces a file in the Lab in one step, so that a watcher never reads
// half of it, and returns its path.
func (l *Lab) Write(name, text string) string {
	l.Helper()
	path := l.Path(name)
	l.Must(os.MkdirAll(filepath.Dir(path), 0o755))
	draft := l.Path(l.unique(".draft"))
	l.Must(os.WriteFile(draft, []byte(text), 0o600))
	l.Must(os.Rename(draft, path))
	return path
}

// Read returns the text of a file: one in the Lab, or any by its absolute path.
func (l *Lab) Read(name string) string {
	l.Helper()
	if !filepath.IsAbs(name) {
		name = l.Path(name)
	}
	text, err := os.ReadFile(name)
	l.Must(err)
	return string(text)
}

// WritePair writes name.pem and name.key, and returns the path of the first.
func (l *Lab) WritePair(name string, pair *devca.KeyPair) string {
	l.Helper()
	key, err := pair.KeyPEM()
	l.Must(err)
	l.Write(name+".key", string(key))
	return l.Write(name+".pem", string(pair.ChainPEM()))
}

// NewCA returns a root CA that nothing trusts yet.
func (l *Lab) NewCA(commonName, organization string) *devca.KeyPair {
	l.Helper()
	ca, err := devca.NewCA(devca.Named(commonName, organization))
	l.Must(err)
	return ca
}

// Issue returns a leaf signed by the Lab's CA.
func (l *Lab) Issue(spec devca.Spec) *devca.KeyPair {
	l.Helper()
	pair, err := l.CA.Issue(spec)
	l.Must(err)
	return pair
}

// User returns a certificate for "CN=name,O=acme" signed by the Lab's CA.
func (l *Lab) User(name string) *devca.KeyPair {
	l.Helper()
	return l.Issue(devca.Named(name, "acme"))
}

// Logs returns the last lines of every process of every open Lab, to show after a failure.
func Logs() string {
	open.Lock()
	defer open.Unlock()
	var text strings.Builder
	for _, lab := range open.labs {
		lab.mu.Lock()
		for _, process := range lab.processes {
			fmt.Fprintf(&text, "--- %s\n%s\n", process.name, process.tail())
		}
		lab.mu.Unlock()
	}
	return text.String()
}

// unique returns name the first time, then name-2, name-3 and so on.
func (l *Lab) unique(name string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.names[name]++
	if n := l.names[name]; n > 1 {
		return fmt.Sprintf("%s-%d", name, n)
	}
	return name
}

func (l *Lab) close() {
	open.Lock()
	open.labs = slices.DeleteFunc(open.labs, func(other *Lab) bool { return other == l })
	open.Unlock()
	l.mu.Lock()
	undo := l.undo
	l.undo = nil
	l.mu.Unlock()
	for _, step := range slices.Backward(undo) {
		step()
	}
	_ = os.RemoveAll(l.Dir) // a leftover temporary folder is no reason to fail
}
