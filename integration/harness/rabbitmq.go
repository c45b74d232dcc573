package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// RabbitMQ is a real server with its own epmd. Both listen on loopback only.
type RabbitMQ struct {
	*Process
	Address string
	// TLSAddress has the Lab's server certificate, and needs a client's from the Lab's CA.
	TLSAddress string

	command func() *exec.Cmd
}

// RabbitMQ starts one, which takes several seconds. Its user is guest, with the password guest.
func (l *Lab) RabbitMQ() *RabbitMQ {
	l.Helper()
	r := &RabbitMQ{Address: l.FreeAddress(), TLSAddress: l.FreeAddress()}
	folder, epmd, root := l.unique("rabbitmq"), l.FreeAddress(), l.Tool("rabbitmq/erlang")
	programs, err := filepath.Glob(root + "/erts-*/bin")
	l.Must(err)
	if len(programs) != 1 {
		l.Fatalf("%s has no Erlang; run `tools/install rabbitmq`", root)
	}
	// Debian's scripts look for Erlang in /usr/lib, so these variables take their place.
	env := append(os.Environ(), "ROOTDIR="+root, "BINDIR="+programs[0], "EMU=beam", "PROGNAME=erl",
		"LD_LIBRARY_PATH="+l.Tool("rabbitmq/lib"), "ERL_LIBS="+l.Tool("rabbitmq/rabbitmq/plugins"), "HOME="+l.Path(folder),
		"ERL_EPMD_PORT="+Port(epmd), "ERL_EPMD_ADDRESS=127.0.0.1", "ERL_CRASH_DUMP_BYTES=0",
		"RABBITMQ_NODENAME=rabbit@localhost", "RABBITMQ_DIST_PORT="+Port(l.FreeAddress()), "RABBITMQ_LOGS=-", "RABBITMQ_HOME="+l.Tool("rabbitmq/rabbitmq"),
		"RABBITMQ_MNESIA_BASE="+l.Path(folder), "RABBITMQ_LOG_BASE="+l.Path(folder), "RABBITMQ_PLUGINS_DIR="+l.Tool("rabbitmq/rabbitmq/plugins"),
		"RABBITMQ_CONF_ENV_FILE="+l.Path(folder+"/none"), "RABBITMQ_ENABLED_PLUGINS_FILE="+l.Write(folder+"/plugins", "[].\n"),
		"RABBITMQ_CONFIG_FILE="+l.Write(folder+"/rabbitmq.config", fmt.Sprintf(
			`[{rabbit, [{tcp_listeners, [{"127.0.0.1", %s}]}, {ssl_listeners, [{"127.0.0.1", %s}]}, {disk_free_limit, 0}, {ssl_options, [`+
				`{cacertfile, %q}, {certfile, %q}, {keyfile, %q}, {verify, verify_peer}, {fail_if_no_peer_cert, true}]}]}].`+"\n",
			Port(r.Address), Port(r.TLSAddress), l.Path("ca.pem"), l.Path("server.pem"), l.Path("server.key"))),
		"PATH="+programs[0]+":"+filepath.Dir(l.Tool("rabbitmq/erlang/bin/erl"))+":"+os.Getenv("PATH"))
	mapper := exec.Command(programs[0]+"/epmd", "-port", Port(epmd), "-address", "127.0.0.1")
	mapper.Env = env
	l.Start("epmd", mapper).Await("listen", func() bool { return Listening(epmd) })
	r.command = func() *exec.Cmd {
		// One scheduler that does not spin, since the machine is shared.
		command := exec.Command(programs[0]+"/erlexec", strings.Fields("+S 1 +sbwt none +sbwtdcpu none +sbwtdio none -noinput -start_epmd false "+
			"-kernel inet_dist_use_interface {127,0,0,1} -boot start_sasl -s rabbit boot -syslog logger [] -syslog syslog_error_logger false")...)
		command.Env = env
		return command
	}
	r.start(l)
	return r
}

func (r *RabbitMQ) start(l *Lab) {
	l.Helper()
	r.Process = l.Start("rabbitmq", r.command())
	r.Await("listen", func() bool { return Listening(r.Address) && Listening(r.TLSAddress) })
}

// Start brings it back after Kill, without its queues and exchanges. If it is up, it does nothing.
func (r *RabbitMQ) Start() {
	r.lab.Helper()
	if r.Exited() {
		r.start(r.lab)
	}
}

// URL returns its address with a scheme, "amqp" or oslo.messaging's "rabbit".
func (r *RabbitMQ) URL(scheme string) string { return scheme + "://guest:guest@" + r.Address + "/" }
