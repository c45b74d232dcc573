package harness

import (
	"math/rand/v2"
	"net"
	"strconv"
	"time"
)

// FreeAddress returns an unused "127.0.0.1:port" that stays the Lab's own even
// while nothing listens on it, so that a server can restart there. The port is
// below the range the kernel hands to clients, and holding its UDP twin keeps
// the Labs of other processes off it.
func (l *Lab) FreeAddress() string {
	l.Helper()
	const lowest, count, attempts = 20000, 12000, 1000
	for range attempts {
		address := "127.0.0.1:" + strconv.Itoa(lowest+rand.IntN(count))
		claim, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		l.Defer(func() { _ = claim.Close() })
		if !Listening(address) {
			return address
		}
	}
	l.Fatalf("no free loopback port in %d attempts", attempts)
	return ""
}

// Port returns the port of an address from FreeAddress.
func Port(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

// Listening reports whether address accepts TCP connections.
func Listening(address string) bool {
	connection, err := net.DialTimeout("tcp", address, time.Second)
	if err != nil {
		return false
	}
	_ = connection.Close()
	return true
}
