package main

import (
	"bufio"
	"context"
	"encoding/json"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory/store"
)

// followersVariable makes a copy of this program a part of the fleet.
const followersVariable = "KEYWAY_BENCH_FOLLOWERS"

// awaited is what every follower is to have: a token revoked, or else a revision.
type awaited struct {
	Revision uint64
	Token    string
}

// arrival answers an awaited.
type arrival struct {
	// Times are when each follower had it.
	Times []time.Time
	// Staleness is the most that any has had since the last answer.
	Staleness time.Duration
}

// runFollowers runs what a server runs to follow a store, many times over, each
// with its own connections and its own copy. Its arguments are a URL and how many.
func runFollowers(arguments []string) error {
	count, err := strconv.Atoi(arguments[1])
	followers := make([]*store.Store, count)
	for i := 0; err == nil && i < count; i++ {
		if followers[i], err = openStore(arguments[0]); err == nil {
			go followers[i].Run(context.Background()) //nolint:errcheck // One that fails never arrives.
		}
	}
	if err != nil {
		return err
	}
	var stalest atomic.Int64
	go func() {
		for range time.Tick(100 * time.Millisecond) {
			for _, follower := range followers {
				stalest.Store(max(stalest.Load(), int64(follower.Status().Staleness)))
			}
		}
	}()
	for questions := bufio.NewScanner(os.Stdin); err == nil && questions.Scan(); {
		var wanted awaited
		if err = json.Unmarshal(questions.Bytes(), &wanted); err == nil {
			err = json.NewEncoder(os.Stdout).Encode(arrival{wanted.await(followers), time.Duration(stalest.Swap(0))})
		}
	}
	return err
}

func openStore(url string) (*store.Store, error) {
	return store.Open(context.Background(), config.Store{URL: config.Secret{Value: url}}, "", nil)
}

func (a awaited) await(followers []*store.Store) (times []time.Time) {
	for left, started := slices.Clone(followers), time.Now(); len(left) > 0; time.Sleep(max(2*time.Millisecond, time.Since(started)/100)) {
		left = slices.DeleteFunc(left, func(follower *store.Store) bool {
			dir, err := follower.Current()
			arrived := err == nil && (a.Token == "" && dir.Revision() == a.Revision || a.Token != "" && dir.Revoked(a.Token))
			if arrived {
				times = append(times, time.Now())
			}
			return arrived
		})
	}
	return times
}
