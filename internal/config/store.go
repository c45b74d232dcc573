package config

import (
	"errors"
	"regexp"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// minStaleness leaves room for a few heartbeats and one that is lost.
const minStaleness = 500 * time.Millisecond

var storePrefix = regexp.MustCompile(`^[A-Za-z0-9._:-]{1,100}$`)

// Store is where the directory is kept. A change to any key but `files` needs a restart; password and TLS files are read for each new connection.
type Store struct {
	Position textfile.Position `json:"-"`
	// The Redis or Valkey that servers share: `redis://`, `rediss://` for TLS, or `unix://`. With `?master_name=NAME` it names a Sentinel. Further Sentinels or Cluster nodes are `&addr=HOST:PORT`. Default: an embedded store under `state_dir`.
	URL Secret `json:"url"`
	// The URL names nodes of a Redis Cluster. Default: `true` if it has `addr` and no `master_name`.
	Cluster bool `json:"cluster"`
	// The Redis user, in place of the URL's.
	Username string `json:"username"`
	// That user's password, in place of the URL's. Its file, like those of `tls`, is read for each new connection.
	Password Secret `json:"password"`
	// The Sentinels' password, in place of the URL's.
	SentinelPassword Secret `json:"sentinel_password"`
	// The CAs and the client certificate for a `rediss://` URL.
	TLS ClientTLS `json:"tls"`
	// Keys are named `{PREFIX}:…`, so several directories can share one Redis. Default: `keyway`.
	Prefix string `json:"prefix"`
	// How many replicas must acknowledge a write before it is reported as done. Default: 0.
	ReplicaAcks int `json:"replica_acks"`
	// How long a write waits for those replicas. Default: `2s`.
	AckTimeout Duration `json:"ack_timeout"`
	// Directory files, applied at start and whenever they change. What they no longer declare is removed. While the store is empty, commands take them for its contents, and the first write applies them. A server that may not write can list them, if another does write them.
	Files []Path `json:"files"`
	// How long the history keeps a write. Whatever this says, it keeps only the latest 64 MiB. Default: `8760h`, a year.
	HistoryRetention Duration `json:"history_retention"`
	// How long a server answers without proof that its copy is current. After that it answers 503. Default: `30s`.
	MaxStaleness Duration `json:"max_staleness"`
}

// WithDefaults returns the settings with every default filled in.
func (s Store) WithDefaults() Store {
	s.MaxStaleness.setDefault(30 * time.Second)
	s.HistoryRetention.setDefault(365 * 24 * time.Hour)
	s.AckTimeout.setDefault(2 * time.Second)
	if s.Prefix == "" {
		s.Prefix = "keyway"
	}
	return s
}

func (s *Store) complete() error {
	var errs []error
	refuse := func(format string, args ...any) { errs = append(errs, s.Position.Errorf(format, args...)) }
	forRedis := s.Cluster || s.Username != "" || s.Password.IsSet() || s.SentinelPassword.IsSet() ||
		s.TLS != ClientTLS{} || s.Prefix != "" || s.ReplicaAcks != 0
	if forRedis && !s.URL.IsSet() {
		refuse("store has settings for Redis but no url; add one, or keep only files, history_retention and max_staleness for the embedded store")
	}
	*s = s.WithDefaults()
	if s.MaxStaleness.Duration < minStaleness {
		refuse("store.max_staleness must be at least %s", minStaleness)
	}
	if s.ReplicaAcks < 0 {
		refuse("store.replica_acks cannot be negative")
	}
	if !storePrefix.MatchString(s.Prefix) {
		refuse("store.prefix %q may hold only letters, digits and . _ : -", s.Prefix)
	}
	return errors.Join(errs...)
}
