package main

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/keyway/keyway/integration/harness"
)

// The client and the backend of the whole path speak just enough HTTP/1.1. Those
// of net/http cost more than Envoy does, and so would set the rate.

// behindEnvoy puts manifests/envoy/edge.yaml before a case's server, or before none.
// It keeps only the allowed requests, since a denial spares Envoy the backend.
func (s starter) behindEnvoy(c benchCase) benchCase {
	options := harness.EnvoyOptions{Keyway: c.address, Upstream: s.backend(), Edits: []harness.Edit{harness.Patch(harness.Manager, "access_log: null")}}
	if s.authz != "" {
		options.Edits = append(options.Edits, harness.Patch(harness.Authz, s.authz))
	}
	if c.address == "" {
		options.Keyway, options.Edits, c.nameless = options.Upstream, append(options.Edits, harness.WithoutAuthz()), true
	}
	c.envoy = s.lab.Envoy(options)
	s.lab.Must(exec.Command("taskset", "--all-tasks", "--cpu-list", "--pid", s.envoyCPU, strconv.Itoa(c.envoy.PID())).Run())

	connections := make([]*connection, callers)
	for n := range connections {
		config := s.lab.TLS(s.certificates[n])
		config.ServerName = "localhost"
		conn, err := tls.Dial("tcp", c.envoy.Address, config)
		s.lab.Must(err)
		s.lab.Defer(func() { _ = conn.Close() })
		connections[n] = &connection{conn: conn, reader: bufio.NewReader(conn)}
	}
	c.samples = slices.DeleteFunc(slices.Clone(s.usual), func(one sample) bool { return !one.allowed })
	for i := range c.samples {
		r := c.samples[i].request
		head := fmt.Sprintf("%s %s HTTP/1.1\r\nHost: %s\r\n%s\r\n\r\n", r.Method, r.Path, r.Host, strings.Join(r.Headers, "\r\n"))
		c.samples[i].wire, c.samples[i].idAt = []byte(head), []int{strings.Index(head, idMark)}
	}
	c.call = func(n uint64) error {
		one := &c.samples[n%uint64(len(c.samples))]
		head, err := connections[one.caller].ask(one.encode(n))
		if err != nil {
			return err
		}
		return c.verify(one, bytes.HasPrefix(head, []byte("HTTP/1.1 200 ")), head)
	}
	return c
}

// connection is a caller's own, over mutual TLS.
type connection struct {
	mutex  sync.Mutex
	conn   io.Writer
	reader *bufio.Reader
}

func (c *connection) ask(request []byte) (head []byte, err error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if _, err := c.conn.Write(request); err != nil {
		return nil, err
	}
	return readHead(c.reader, make([]byte, 0, 256))
}

// readHead appends a message's header to head.
func readHead(from *bufio.Reader, head []byte) ([]byte, error) {
	for {
		line, err := from.ReadSlice('\n')
		if head = append(head, line...); err != nil || len(line) == len("\r\n") {
			return head, err
		}
	}
}

// backend starts a service that answers with the X-User-Id that it was sent, and returns its address.
func (s starter) backend() string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.lab.Must(err)
	s.lab.Defer(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go answerAll(conn)
		}
	}()
	return listener.Addr().String()
}

func answerAll(conn net.Conn) {
	defer conn.Close()
	var head, answer []byte
	for from, err := bufio.NewReader(conn), error(nil); err == nil; {
		if head, err = readHead(from, head[:0]); err == nil {
			_, user, _ := bytes.Cut(head, []byte("\nx-user-id: "))
			user, _, _ = bytes.Cut(user, []byte("\r"))
			answer = fmt.Appendf(answer[:0], "HTTP/1.1 200 OK\r\ncontent-length: 0\r\nuser: %32s\r\n\r\n", user)
			_, err = conn.Write(answer)
		}
	}
}
