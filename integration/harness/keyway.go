package harness

import (
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"google.golang.org/grpc"
)

// Keyway is one `keyway serve` and its configuration file.
type Keyway struct {
	// Process is nil until Start.
	*Process
	// GRPC, Admin, HTTP and API are free addresses, which the configuration
	// names as $grpc, $admin, $http and $api.
	GRPC, Admin, HTTP, API string
	// ConfigFile is an absolute path in the Lab's folder.
	ConfigFile string
	// Env is added to the environment of the server and of Run.
	Env []string

	lab        *Lab
	configName string
	connect    sync.Once
	connection *grpc.ClientConn
}

var listenKey = regexp.MustCompile(`(?m)^listen:`)

// Keyway starts a server with the given configuration, as for Configure, and waits until it is ready.
func (l *Lab) Keyway(config string) *Keyway {
	l.Helper()
	k := l.NewKeyway(config)
	k.Start()
	return k
}

// NewKeyway writes a server's configuration but does not start it.
func (l *Lab) NewKeyway(config string) *Keyway {
	l.Helper()
	k := &Keyway{
		GRPC: l.FreeAddress(), Admin: l.FreeAddress(), HTTP: l.FreeAddress(), API: l.FreeAddress(),
		lab: l, configName: l.unique("keyway") + ".yaml",
	}
	k.Configure(config)
	return k
}

// Configure replaces the configuration file. It fills in $grpc, $admin, $http
// and $api, and adds the first two listeners if config has no listen key.
func (k *Keyway) Configure(config string) {
	k.lab.Helper()
	if !listenKey.MatchString(config) {
		config += "\nlisten: {grpc: \"$grpc\", admin: \"$admin\"}\n"
	}
	addresses := strings.NewReplacer("$grpc", k.GRPC, "$admin", k.Admin, "$http", k.HTTP, "$api", k.API)
	k.ConfigFile = k.lab.Write(k.configName, addresses.Replace(config))
}

// Launch runs the server without waiting for it.
func (k *Keyway) Launch() {
	k.lab.Helper()
	k.Process = k.lab.Start("keyway", k.Command("serve"))
}

// Start runs the server, also again after Stop or Kill, and waits until it is ready.
func (k *Keyway) Start() {
	k.lab.Helper()
	k.Launch()
	k.Await("become ready", func() bool { return k.Get("/readyz").Status == http.StatusOK })
}

// Command returns `keyway arguments... -c ConfigFile`.
func (k *Keyway) Command(arguments ...string) *exec.Cmd {
	k.lab.Helper()
	command := exec.Command(k.lab.Binary(), slices.Concat(arguments, []string{"-c", k.ConfigFile})...)
	command.Env = append(os.Environ(), k.Env...)
	return command
}

// Run runs `keyway arguments... -c ConfigFile` to its end.
func (k *Keyway) Run(arguments ...string) Result {
	k.lab.Helper()
	return k.lab.Exec(k.Command(arguments...))
}

// MustRun is Run for a command that must succeed. It returns the standard output.
func (k *Keyway) MustRun(arguments ...string) string {
	k.lab.Helper()
	return k.lab.Output(k.Command(arguments...))
}

// Run runs keyway with exactly these arguments in the Lab's folder.
func (l *Lab) Run(arguments ...string) Result {
	l.Helper()
	return l.Exec(exec.Command(l.Binary(), arguments...))
}

// Get fetches a path from the admin listener.
func (k *Keyway) Get(path string) Response {
	return send(k.Admin, Request{Path: path}, nil)
}

// Metric returns the sum of a metric's series that carry all of labels, each written `name="value"`.
func (k *Keyway) Metric(name string, labels ...string) float64 {
	k.lab.Helper()
	metrics := k.Get("/metrics")
	k.lab.Must(metrics.Err)
	sum := 0.0
	for line := range strings.Lines(metrics.Body) {
		rest, found := strings.CutPrefix(line, name)
		lacks := func(label string) bool { return !strings.Contains(rest, label) }
		if !found || strings.IndexAny(rest, "{ ") != 0 || slices.ContainsFunc(labels, lacks) {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(rest[strings.LastIndex(rest, " "):]), 64)
		k.lab.Must(err)
		sum += value
	}
	return sum
}
