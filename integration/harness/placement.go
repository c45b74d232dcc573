package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// Placement is a real OpenStack Placement on SQLite, serving plain HTTP.
type Placement struct {
	*Process
	Address string
}

// Placement starts one from manifests/openstack, which takes its identity from headers.
func (l *Lab) Placement() *Placement {
	l.Helper()
	return l.placement("", "--wsgi-file", l.Source("manifests/openstack/placement_wsgi.py"))
}

// StockPlacement starts one as it is shipped, behind keystonemiddleware's auth_token.
func (l *Lab) StockPlacement(keystone *Keystone) *Placement {
	l.Helper()
	return l.placement("[keystone_authtoken]\n"+keystone.AuthTokenOptions(), "--module", "placement.wsgi.api:application")
}

func (l *Lab) placement(conf string, application ...string) *Placement {
	l.Helper()
	dir := l.unique("placement-state")
	l.Write(dir+"/placement.conf", fmt.Sprintf(
		"[placement_database]\nconnection = sqlite:///%s/placement.db\nsqlite_synchronous = false\nsync_on_startup = true\n%s", l.Path(dir), conf))
	p := &Placement{Address: l.FreeAddress()}
	p.Process = l.WSGI("placement", []string{"OS_PLACEMENT_CONFIG_DIR=" + l.Path(dir)}, append(application, "--http-socket", p.Address)...)
	return p
}

// Do sends a request straight to Placement.
func (p *Placement) Do(r Request) Response { return send(p.Address, r, nil) }

// Shell returns a command that runs a script as a user would, with keyway and
// the Python environment on the PATH, and env as its only OS_* variables.
func (l *Lab) Shell(script string, env ...string) *exec.Cmd {
	l.Helper()
	command := exec.Command("bash", "-euo", "pipefail", "-c", script)
	path := "PATH=" + filepath.Dir(l.Binary()) + ":" + l.Tool("python/bin") + ":" + os.Getenv("PATH")
	command.Env = l.python("python", append([]string{path}, env...)).Env
	return command
}
