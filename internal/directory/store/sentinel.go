package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// sentinelTrust is how long an answer of the Sentinels is used before they are asked again.
const sentinelTrust = 100 * time.Millisecond

// sentinelRetries covers the connections that a Sentinel's client may have lying idle.
const sentinelRetries = 3

var errTooFewSentinels = errors.New("too few Sentinels named a primary")

// sentinels asks which server is the primary before each heartbeat. The failover
// client of go-redis asks only when it dials, and otherwise waits for a message
// that it can miss, so it may go on reading a primary that has been replaced.
type sentinels struct {
	name    string
	clients []*redis.SentinelClient
	label   string
	dial    func(address string) *redis.Client

	mu      sync.Mutex
	known   appointment
	askedAt time.Time
	client  *redis.Client
}

// appointment is one Sentinel's view. Each failover has a higher epoch.
type appointment struct {
	address string
	epoch   uint64
	err     error
}

func newSentinels(text string, data, sentinel access) (topology, error) {
	options, err := redis.ParseFailoverURL(text)
	if err != nil {
		return nil, err
	}
	s := &sentinels{
		name:  options.MasterName,
		label: fmt.Sprintf("Redis %q of the Sentinels at %s", options.MasterName, strings.Join(options.SentinelAddrs, ", ")),
		dial: func(address string) *redis.Client {
			return redis.NewClient(tuned(&redis.Options{
				Addr: address, DB: options.DB, DialTimeout: options.DialTimeout, ReadTimeout: options.ReadTimeout,
				Username: options.Username, Password: options.Password,
			}, data))
		},
	}
	for _, address := range options.SentinelAddrs {
		s.clients = append(s.clients, redis.NewSentinelClient(tuned(&redis.Options{
			Addr: address, ReadTimeout: dialTimeout,
			Username: options.SentinelUsername, Password: options.SentinelPassword,
		}, sentinel)))
	}
	return s, nil
}

func (s *sentinels) String() string { return s.label }

func (s *sentinels) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var errs []error
	for _, client := range s.clients {
		errs = append(errs, client.Close())
	}
	if s.client != nil {
		errs = append(errs, s.client.Close())
	}
	return errors.Join(errs...)
}

func (s *sentinels) doubt(context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.askedAt = time.Time{}
}

func (s *sentinels) primary(ctx context.Context) (*redis.Client, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.askedAt) < sentinelTrust {
		return s.client, nil
	}
	asked := time.Now()
	latest, err := s.poll(ctx)
	if err != nil {
		return nil, err
	}
	if latest.address != s.known.address {
		if s.client != nil {
			_ = s.client.Close() // Whatever is in progress on the old primary should fail.
		}
		s.client = s.dial(latest.address)
	}
	s.known, s.askedAt = latest, asked
	return s.client, nil
}

// poll returns the latest appointment that at least half of the Sentinels lead
// to. A server that reaches fewer may be cut off together with an old primary.
func (s *sentinels) poll(ctx context.Context) (appointment, error) {
	answers := make(chan appointment, len(s.clients))
	for _, client := range s.clients {
		go func() {
			var answer appointment
			_ = onLiveConnection(sentinelRetries, func() error { // The answer holds the error.
				answer = s.ask(ctx, client)
				return answer.err
			})
			answers <- answer
		}()
	}
	var latest appointment
	var failure error
	answered, needed := 0, (len(s.clients)+1)/2
	for range s.clients {
		answer := <-answers
		if answer.err != nil {
			failure = answer.err
			continue
		}
		if answered++; answered == 1 || answer.epoch > latest.epoch {
			latest = answer
		}
		// An epoch goes back only if all agree, as when the Sentinels were set up anew.
		if answered >= needed && latest.epoch >= s.known.epoch || answered == len(s.clients) {
			return latest, nil
		}
	}
	if answered >= needed {
		return s.known, nil
	}
	return appointment{}, fmt.Errorf("%w (%d of %d, and %d must): %w", errTooFewSentinels, answered, len(s.clients), needed, failure)
}

func (s *sentinels) ask(ctx context.Context, client *redis.SentinelClient) appointment {
	// In a failover, this address is the old one for longer than that of GetMasterAddrByName.
	state, err := client.Master(ctx, s.name).Result()
	if err != nil {
		return appointment{err: err}
	}
	address, err := client.GetMasterAddrByName(ctx, s.name).Result()
	if err != nil || len(address) != 2 {
		return appointment{err: cmp.Or(err, errors.New("a Sentinel's answer is not an address"))}
	}
	epoch, err := strconv.ParseUint(state["config-epoch"], 10, 64)
	return appointment{net.JoinHostPort(address[0], address[1]), epoch, err}
}
