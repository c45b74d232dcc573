package harness

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// python returns a command of the pinned Python environment, which sees none
// of the OS_* variables of whoever runs the tests.
func (l *Lab) python(program string, env []string, arguments ...string) *exec.Cmd {
	l.Helper()
	command := exec.Command(l.Tool("python/bin/"+program), arguments...)
	for _, variable := range os.Environ() {
		// Without kept bytecode, each start would compile most of OpenStack again.
		if !strings.HasPrefix(variable, "OS_") && !strings.HasPrefix(variable, "PYTHONDONTWRITEBYTECODE=") {
			command.Env = append(command.Env, variable)
		}
	}
	command.Env = append(append(command.Env, "HOME="+l.Dir, "NO_PROXY=localhost,127.0.0.1", "no_proxy=localhost,127.0.0.1"), env...)
	return command
}

// OpenStack runs the openstack client, with env as its only OS_* variables.
func (l *Lab) OpenStack(env []string, arguments ...string) Result {
	l.Helper()
	return l.Exec(l.python("openstack", env, arguments...))
}

// WSGI runs a Python application under uWSGI and waits until it has loaded. The
// options name the socket and the application, such as "--http-socket",
// address, "--wsgi-file", path.
func (l *Lab) WSGI(name string, env []string, options ...string) *Process {
	l.Helper()
	// uWSGI closes each connection without saying so, and a proxy would reuse it.
	options = append(options, "--add-header", "Connection: close", "--need-app", "--die-on-term", "--enable-threads", "--buffer-size", "65535")
	process := l.Start(name, l.python("pyuwsgi", env, options...))
	process.Await("load", func() bool { return strings.Contains(process.Log(), "spawned uWSGI worker") })
	return process
}

// apache ends TLS at address with mod_ssl and the Lab's server certificate, and
// passes each request, with its SSL_* variables, to a uWSGI socket.
//
// Under root it gives up its rights once it has read its files. It needs none
// after that, so the checkout may be anywhere.
func (l *Lab) apache(address, uwsgi, clientCAFile string) *Process {
	l.Helper()
	httpd := l.Tool("apache/httpd")
	env := append(os.Environ(), "LD_LIBRARY_PATH="+l.Tool("apache/lib"))
	var conf strings.Builder
	for _, module := range []string{"unixd", "mpm_event", "authz_core", "ssl", "proxy", "proxy_uwsgi"} {
		file := l.Tool("apache/modules") + "/mod_" + module + ".so"
		if _, err := os.Stat(file); err == nil { // Otherwise it is built in.
			fmt.Fprintf(&conf, "LoadModule %s_module %q\n", module, file)
		}
	}
	fmt.Fprintf(&conf, `
Listen %s
ServerName localhost
User #65534
Group #65534
DefaultRuntimeDir .
PidFile httpd.pid
ErrorLog "|/bin/cat"
MaxKeepAliveRequests 0
SSLEngine on
SSLCertificateFile server.pem
SSLCertificateKeyFile server.key
SSLCACertificateFile %s
SSLVerifyClient optional
SSLOptions +StdEnvVars +ExportCertData
ProxyPass / uwsgi://%s/ retry=0
`, address, clientCAFile, uwsgi)
	command := exec.Command(httpd, "-X", "-d", l.Dir, "-f", l.Write("httpd.conf", conf.String()))
	command.Env = env
	process := l.Start("apache", command)
	process.Await("listen", func() bool { return Listening(address) })
	return process
}
