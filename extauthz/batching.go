package extauthz

import (
	"net"
	"runtime"
)

// batchSize is how much is worth a system call of its own.
const batchSize = 16 << 10

// batchingListener's connections let waiting checks run before they write, so that
// those answers share the next write. gRPC does so only below 1,000 bytes, and an
// allow with identity headers is longer.
type batchingListener struct{ net.Listener }

func (l batchingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return batchingConn{conn}, nil
}

type batchingConn struct{ net.Conn }

func (c batchingConn) Write(data []byte) (int, error) {
	if len(data) < batchSize {
		runtime.Gosched()
	}
	return c.Conn.Write(data)
}
