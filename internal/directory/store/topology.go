package store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/keyway/keyway/internal/config"
)

// topology finds the Redis server that is the primary for the directory's keys.
type topology interface {
	primary(ctx context.Context) (*redis.Client, error)
	// doubt says that a command failed, so the primary may have changed.
	doubt(ctx context.Context)
	close() error
	String() string
}

const (
	dialTimeout = 2 * time.Second
	// noRetries leaves retrying to the store, which knows what is safe to repeat.
	noRetries = -1
)

// go-redis prints to standard error what it also returns.
var silenceRedis = sync.OnceFunc(logging.Disable)

// access is how to reach and log in to one server. Files are read for each new
// connection, so a rotated password or certificate needs no restart.
type access struct {
	username string
	password config.Secret
	// tls is nil for a URL without TLS.
	tls *config.ClientTLS
}

func newTopology(settings config.Store, key string) (topology, error) {
	silenceRedis()
	text, err := settings.URL.Reveal()
	if err != nil {
		return nil, err
	}
	// The parser's own error would quote the URL, password and all.
	address, err := url.Parse(text)
	if err != nil || !slices.Contains([]string{"redis", "rediss", "unix"}, address.Scheme) || endsInsidePassword(address) {
		return nil, errors.New("url must look like redis://HOST:PORT, rediss://HOST:PORT or unix:///PATH, with any / ? # @ or % in a password percent-encoded")
	}
	given := access{username: settings.Username, password: settings.Password}
	if address.Scheme == "rediss" {
		given.tls = &settings.TLS
	} else if settings.TLS != (config.ClientTLS{}) {
		return nil, errors.New("tls is set, but the url would not use it; start the url with rediss://")
	}
	if err := checkReadable(settings); err != nil {
		return nil, err
	}
	switch query := address.Query(); {
	case query.Has("master_name") && settings.Cluster:
		return nil, errors.New("the url has a master_name, which is for Sentinel, so cluster cannot be set")
	case query.Has("master_name"):
		return newSentinels(text, given, access{password: settings.SentinelPassword, tls: given.tls})
	case settings.Cluster || query.Has("addr"):
		return newCluster(text, given, key)
	}
	options, err := redis.ParseURL(text)
	if err != nil {
		return nil, err
	}
	return &singleServer{redis.NewClient(tuned(options, given))}, nil
}

// endsInsidePassword reports an @ after what was taken for the host.
func endsInsidePassword(address *url.URL) bool {
	firstParameter, _, _ := strings.Cut(address.RawQuery, "=")
	return address.Scheme != "unix" && strings.Contains(address.Path+firstParameter+address.Fragment, "@")
}

func checkReadable(settings config.Store) error {
	_, passwordErr := settings.Password.Reveal()
	_, sentinelErr := settings.SentinelPassword.Reveal()
	_, tlsErr := settings.TLS.Load()
	return errors.Join(passwordErr, sentinelErr, tlsErr)
}

// dialTLS verifies each server as the host that is dialled, where go-redis would
// expect the URL's first host of them all.
func (a access) dialTLS(ctx context.Context, network, address string) (net.Conn, error) {
	loaded, err := a.tls.Load()
	if err != nil {
		return nil, err
	}
	dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: dialTimeout}, Config: loaded}
	return dialer.DialContext(ctx, network, address)
}

// tuned sets what the store relies on in the options for any one server.
func tuned(options *redis.Options, given access) *redis.Options {
	if given.tls != nil {
		options.Dialer = given.dialTLS
	}
	username, inURL := cmp.Or(given.username, options.Username), options.Password
	options.CredentialsProviderContext = func(context.Context) (string, string, error) {
		password, err := given.password.Reveal()
		return username, cmp.Or(password, inURL), err
	}
	options.ContextTimeoutEnabled = true
	options.MaxRetries, options.DialerRetries = noRetries, 1
	options.DialTimeout = cmp.Or(options.DialTimeout, dialTimeout)
	options.ReadTimeout = cmp.Or(options.ReadTimeout, commandTimeout)
	// After as many failed dials as this, the pool tries only once a second.
	options.PoolSize = cmp.Or(options.PoolSize, 128)
	options.DisableIdentity = true
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return options
}

type singleServer struct{ client *redis.Client }

func (s *singleServer) primary(context.Context) (*redis.Client, error) { return s.client, nil }
func (*singleServer) doubt(context.Context)                            {}
func (s *singleServer) close() error                                   { return s.client.Close() }
func (s *singleServer) String() string                                 { return "Redis at " + s.client.Options().Addr }

// cluster relies on the nodes to refuse: one that has been replaced redirects or
// is a replica, and one cut off from the majority answers CLUSTERDOWN.
type cluster struct {
	client *redis.ClusterClient
	key    string
}

func newCluster(text string, given access, key string) (topology, error) {
	options, err := redis.ParseClusterURL(text)
	if err != nil {
		return nil, err
	}
	options.ContextTimeoutEnabled = true
	// The map of slots is asked of one node after another, so a silent one must not hold that up.
	options.DialTimeout = cmp.Or(options.DialTimeout, dialTimeout)
	options.ReadTimeout = cmp.Or(options.ReadTimeout, dialTimeout)
	options.ClusterStateReloadInterval = time.Second
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	options.NewClient = func(node *redis.Options) *redis.Client { return redis.NewClient(tuned(node, given)) }
	return &cluster{redis.NewClusterClient(options), key}, nil
}

func (c *cluster) primary(ctx context.Context) (*redis.Client, error) {
	return c.client.MasterForKey(ctx, c.key)
}

func (c *cluster) doubt(ctx context.Context) { c.client.ReloadState(ctx) }
func (c *cluster) close() error              { return c.client.Close() }

func (c *cluster) String() string {
	return fmt.Sprintf("Redis Cluster at %s", strings.Join(c.client.Options().Addrs, ", "))
}
