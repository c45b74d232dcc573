package telemetry

import (
	"math"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// KeystoneState says how old a server's copy of Keystone is.
type KeystoneState struct {
	// MaxAgeSeconds is 0 without keystone.max_age.
	MaxAgeSeconds float64 `json:"max_age_seconds"`
	// Confirmation is that of every domain but those that are Behind.
	Confirmation
	Behind []Confirmation `json:"behind,omitempty"`
}

// Confirmation says when the sync last confirmed some records. Both times are absent if it never has.
type Confirmation struct {
	DomainID    string    `json:"domain_id,omitempty"`
	DomainName  string    `json:"domain_name,omitempty"`
	ConfirmedAt time.Time `json:"confirmed_at,omitzero"`
	AgeSeconds  float64   `json:"age_seconds,omitempty"`
	// Stale says that callers get 503.
	Stale bool `json:"stale"`
}

// All returns the confirmations, the general one first. k may be nil.
func (k *KeystoneState) All() []Confirmation {
	if k == nil {
		return nil
	}
	return append([]Confirmation{k.Confirmation}, k.Behind...)
}

func collectKeystone(state *KeystoneState, gauge func(name, help string, value float64, labels prometheus.Labels)) {
	for _, confirmation := range state.All() {
		age := confirmation.AgeSeconds
		if confirmation.ConfirmedAt.IsZero() {
			age = math.Inf(1)
		}
		gauge("keyway_keystone_copy_age_seconds", "Time since the sync confirmed a domain that is behind, or with no domain all others; +Inf for never.",
			age, prometheus.Labels{"domain": confirmation.DomainID})
	}
	if state != nil && state.MaxAgeSeconds > 0 {
		gauge("keyway_keystone_max_age_seconds", "The configured keystone.max_age.", state.MaxAgeSeconds, nil)
	}
}
