package harness

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Namespace is a network namespace of a Lab's. It starts with loopback alone,
// and can be linked only to another Namespace, so nothing leaves them.
type Namespace struct {
	lab    *Lab
	holder *Process
	file   *os.File
}

// Namespace makes one. It needs root.
func (l *Lab) Namespace(name string) *Namespace {
	l.Helper()
	n := &Namespace{lab: l, holder: l.Start(name+"-network", exec.Command("unshare", "--net", "sh", "-c", "echo made; exec sleep infinity"))}
	n.holder.Await("make a network namespace, which needs root", func() bool { return strings.Contains(n.holder.Log(), "made") })
	var err error
	n.file, err = os.Open(fmt.Sprintf("/proc/%d/ns/net", n.holder.PID()))
	l.Must(err)
	l.Defer(n.Close)
	n.IP("link set lo up")
	return n
}

// Close lets the namespace go, once nothing runs in it.
func (n *Namespace) Close() {
	n.holder.Kill()
	_ = n.file.Close() // it may be closed already
}

// Command returns one that runs in the namespace, with no environment but a PATH.
func (n *Namespace) Command(arguments ...string) *exec.Cmd {
	command := exec.Command("nsenter", append([]string{"--net", "--target", strconv.Itoa(n.holder.PID()), "--"}, arguments...)...)
	command.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}
	return command
}

// IP runs commands of iproute2's ip.
func (n *Namespace) IP(commands ...string) {
	n.lab.Helper()
	command := n.Command("ip", "-batch", "-")
	command.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	n.lab.Output(command)
}

// Join gives n an eth0 on a bridge of another namespace.
func (n *Namespace) Join(other *Namespace, bridge string) {
	n.lab.Helper()
	other.IP(fmt.Sprintf("link add v%d master %s up type veth peer name eth0 netns %[1]d", n.holder.PID(), bridge))
	n.IP("link set eth0 up")
}

// inside runs open on a thread in the namespace; a socket stays where it was made.
// The thread then goes back, since its end would kill the processes that it has started.
func inside[Socket any](n *Namespace, open func() (Socket, error)) (none Socket, err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return none, err
	}
	defer home.Close()
	if err := unix.Setns(int(n.file.Fd()), unix.CLONE_NEWNET); err != nil {
		return none, err
	}
	defer func() {
		if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(err)
		}
	}()
	return open()
}

// Dial connects from inside. It takes only an IPv4 address and port: a name would be resolved, and dialled, on other threads.
func (n *Namespace) Dial(address string) (net.Conn, error) {
	if host, _, _ := net.SplitHostPort(address); net.ParseIP(host) == nil {
		return nil, fmt.Errorf("%q is not an IP address and port", address)
	}
	return inside(n, func() (net.Conn, error) { return net.DialTimeout("tcp4", address, Patience) })
}

// Send makes a request from inside, in plain HTTP if tlsConfig is nil.
func (n *Namespace) Send(address string, r Request, tlsConfig *tls.Config) Response {
	r.Host = cmp.Or(r.Host, address)
	return SendOver(func() (net.Conn, error) { return n.Dial(address) }, r, tlsConfig)
}

// SendOver makes a request to r.Host on the connection that dial opens.
func SendOver(dial func() (net.Conn, error), r Request, tlsConfig *tls.Config) Response {
	scheme := "https://"
	if tlsConfig == nil {
		scheme = "http://"
	}
	request, err := http.NewRequest(r.Method, scheme+r.Host+r.Path, strings.NewReader(r.Body))
	if err != nil {
		return Response{Err: err}
	}
	request.Header = r.header()
	client := http.Client{Timeout: Patience / 6, Transport: &http.Transport{
		TLSClientConfig: tlsConfig, DisableKeepAlives: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) { return dial() },
	}}
	return receive(client.Do(request))
}

// Backend runs an echo service on a port, with the Lab's server certificate if asked, until stop is called.
func (n *Namespace) Backend(port int, withTLS bool) (stop func()) {
	n.lab.Helper()
	listener, err := inside(n, func() (net.Listener, error) { return net.Listen("tcp4", ":"+strconv.Itoa(port)) })
	n.lab.Must(err)
	if withTLS {
		listener = tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{n.lab.Server.TLS()}})
	}
	server := &http.Server{Handler: http.HandlerFunc(new(Backend).serve)}
	go func() { _ = server.Serve(listener) }() // it ends with stop
	stop = func() { _ = server.Close() }
	n.lab.Defer(stop)
	return stop
}
