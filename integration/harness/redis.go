package harness

import (
	"context"
	"os"
	"os/exec"

	"github.com/redis/go-redis/v9"
)

// Redis is a real Redis server, or Valkey where no redis-server is on the PATH.
type Redis struct {
	*Process
	Address string
	// URL is the value for store.url.
	URL string
	// Client talks to the server without a password.
	Client *redis.Client

	lab       *Lab
	arguments []string
}

// RedisBinary returns the path of redis-server or of its stand-in.
func (l *Lab) RedisBinary() string {
	l.Helper()
	if path, err := exec.LookPath("redis-server"); err == nil {
		return path
	}
	return l.Tool("valkey")
}

// Redis starts a server that keeps nothing on disk, unless arguments such as
// "--appendonly", "yes" say otherwise.
func (l *Lab) Redis(arguments ...string) *Redis {
	l.Helper()
	address, dir := l.FreeAddress(), l.Path(l.unique("redis-data"))
	l.Must(os.Mkdir(dir, 0o700))
	r := &Redis{
		Address: address,
		URL:     "redis://" + address,
		Client:  redis.NewClient(&redis.Options{Addr: address}),
		lab:     l,
		arguments: append([]string{
			"--bind", "127.0.0.1", "--port", Port(address), "--dir", dir, "--save", "",
		}, arguments...),
	}
	l.Defer(func() { _ = r.Client.Close() })
	r.Start()
	return r
}

// Start runs the server again after Stop or Kill, on the same port and folder.
func (r *Redis) Start() {
	r.lab.Helper()
	r.Process = r.lab.Start("redis", exec.Command(r.lab.RedisBinary(), r.arguments...))
	r.Await("listen", func() bool { return Listening(r.Address) })
	r.Await("load its data", func() bool { return !redis.IsLoadingError(r.Client.Ping(context.Background()).Err()) })
}
