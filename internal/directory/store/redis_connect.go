package store

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"

	"github.com/redis/go-redis/v9"
)

// connected runs use on one connection to the primary. A scan's cursor and WAIT
// mean nothing on another, so it is never silently replaced.
func (r *redisBackend) connected(ctx context.Context, use func(*redis.Conn) error) error {
	return r.connectedAfter(ctx, func(conn *redis.Conn) error { return conn.Ping(ctx).Err() }, use)
}

// connectedAfter is connected, with a first read that finds out whether the connection is alive.
func (r *redisBackend) connectedAfter(ctx context.Context, first, use func(*redis.Conn) error) error {
	client, err := r.primary(ctx)
	if err == nil {
		var conn *redis.Conn
		err = onLiveConnection(client.PoolStats().IdleConns, func() error {
			conn = client.Conn()
			err := first(conn)
			if err != nil {
				_ = conn.Close() // The read's error says more.
			}
			return err
		})
		if err == nil {
			defer conn.Close()
			err = use(conn)
		}
	}
	if err != nil {
		r.doubt(ctx)
	}
	return r.explained(err)
}

// onLiveConnection repeats a read that met a connection which was closed while it
// lay in the pool. go-redis does not notice that under TLS, nor when a firewall did it.
func onLiveConnection(idle uint32, read func() error) error {
	err := read()
	for ; idle > 0 && isClosed(err); idle-- {
		err = read()
	}
	return err
}

func isClosed(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET)
}

func isFull(err error) bool {
	return err != nil && (redis.IsOOMError(err) || strings.Contains(err.Error(), "-OOM ")) // Redis 6.2 wraps the errors of a script.
}

// explained adds the fix to the errors that have a usual one.
func (r *redisBackend) explained(err error) error {
	_, moved := redis.IsMovedError(err)
	_, single := r.topology.(*singleServer)
	_, silent := errors.AsType[net.Error](err)
	_, misnamed := errors.AsType[x509.HostnameError](err)
	switch {
	case err == nil:
		return nil
	case misnamed:
		return fmt.Errorf("%w; if the servers announce addresses that their certificate lacks, set store.tls.server_name to a name that it has", err)
	case silent, errors.Is(err, io.EOF):
		return fmt.Errorf("%w; check store.url, and that Redis is running", err)
	case moved && single:
		return fmt.Errorf("%w; it is a node of a Cluster, so set store.cluster: true", err)
	case isFull(err):
		return fmt.Errorf("it is full, and nothing was changed; raise maxmemory, or delete records: %w", err)
	case redis.IsAuthError(err) && errors.Is(err, errTooFewSentinels):
		return fmt.Errorf("%w; check store.sentinel_password, and the Sentinels' user in store.url", err)
	case redis.IsAuthError(err):
		return fmt.Errorf("%w; check store.username and store.password", err)
	case redis.IsPermissionError(err):
		return fmt.Errorf("%w; the Redis user lacks a right that this needs", err)
	case redis.HasErrorPrefix(err, "WRONGTYPE"):
		return fmt.Errorf("%w; something else uses the key %s or %s, so set another store.prefix", err, r.directory, r.events)
	case redis.HasErrorPrefix(err, "unknown command") && strings.Contains(strings.ToLower(err.Error()), "hello"):
		return fmt.Errorf("it lacks the command HELLO, by which keyway tells a primary from a replica; use Redis 6.2 or later, "+
			"with HELLO not renamed and no proxy that hides it: %w", err)
	}
	return err
}
