package token

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/tokenbind"
)

// refetchInterval is the least time between two fetches of an issuer's keys, whatever tokens arrive.
const refetchInterval = 5 * time.Second

// jwksIssuer verifies an OAuth server's JWTs with the keys that it publishes.
type jwksIssuer struct {
	*oauthServer
	verifier tokenbind.Verifier // without keys
	fetches  singleflight.Group
	latest   atomic.Pointer[fetchedKeys]
}

// fetchedKeys is the last key set that was fetched, and how the last try went.
type fetchedKeys struct {
	keys               *tokenbind.KeySet
	fetchedAt, triedAt time.Time
	err                error
}

func newJWKSIssuer(server *oauthServer) *jwksIssuer {
	j := &jwksIssuer{oauthServer: server, verifier: tokenbind.Verifier{
		Issuer: server.settings.Issuer, Audiences: server.settings.Audiences, Types: server.settings.Types,
	}}
	for _, algorithm := range server.settings.Algorithms {
		j.verifier.Algorithms = append(j.verifier.Algorithms, string(algorithm))
	}
	j.latest.Store(&fetchedKeys{})
	return j
}

func (j *jwksIssuer) Recognize(text *Text) Recognition {
	if text.Issuer == j.settings.Issuer {
		return Mine
	}
	return NotMine
}

func (j *jwksIssuer) Verify(ctx context.Context, text *Text, now time.Time) (*Token, error) {
	fetched, fetchErr := j.current(ctx, now)
	if fetchErr != nil {
		return nil, j.unavailable(fetchErr)
	}
	claims, err := j.inspect(fetched, text, now)
	// A new key shows as a wrong signature where the issuer uses no key ids, or keeps one.
	if unknown := errors.Is(err, tokenbind.ErrUnknownKey); unknown || errors.Is(err, tokenbind.ErrWrongSignature) {
		if newer, fetchErr := j.await(ctx, j.refetch(ctx, now)); fetchErr != nil && unknown {
			return nil, j.unavailable(fetchErr)
		} else if newer.keys != fetched.keys {
			fetched = newer
			claims, err = j.inspect(fetched, text, now)
		}
	}
	if err != nil {
		return nil, refuseClaims(j.settings.Issuer, err)
	}
	return j.newToken(claims, text, checkJWTKind, j.nextLook(fetched, now))
}

func (j *jwksIssuer) unavailable(err error) error {
	return reason.IssuerUnavailable.Deny("fetch the keys of %s: %v", j.settings.Issuer, err)
}

func (j *jwksIssuer) inspect(fetched *fetchedKeys, text *Text, now time.Time) (tokenbind.Claims, error) {
	verifier := j.verifier
	verifier.Keys = fetched.keys
	return verifier.Inspect(text.Raw, now)
}

// lifetime is how long keys are used without a fetch, and so how late a withdrawn one stops working.
func (j *jwksIssuer) lifetime() time.Duration {
	return max(j.settings.CacheTime.Duration, refetchInterval)
}

// deadlines says when keys are to be fetched in the background, when they expire, and when their grace ends.
func (j *jwksIssuer) deadlines(fetched *fetchedKeys) (refresh, expiry, end time.Time) {
	expiry = fetched.fetchedAt.Add(j.lifetime())
	return expiry.Add(-j.lifetime() / 4), expiry, expiry.Add(j.settings.KeyGrace.Duration)
}

// current returns the keys to verify with. It waits for a fetch only if they have
// expired, and then not while the issuer is known to be failing.
func (j *jwksIssuer) current(ctx context.Context, now time.Time) (*fetchedKeys, error) {
	fetched := j.latest.Load()
	refresh, expiry, end := j.deadlines(fetched)
	if now.Before(refresh) {
		return fetched, nil
	}
	done := j.refetch(ctx, now)
	failing := fetched.err != nil && now.Sub(fetched.triedAt) < j.lifetime()
	if now.Before(expiry) || failing && now.Before(end) {
		return fetched, nil
	}
	fetched, err := j.await(ctx, done)
	if _, _, end = j.deadlines(fetched); err != nil && !now.Before(end) {
		return nil, err
	}
	return fetched, nil
}

// nextLook is when a token that was verified with these keys must be verified again.
func (j *jwksIssuer) nextLook(fetched *fetchedKeys, now time.Time) time.Time {
	refresh, expiry, end := j.deadlines(fetched)
	switch {
	case now.Before(refresh):
		return refresh
	case now.Before(expiry):
		return expiry
	}
	return peer.Earlier(end, now.Add(refetchInterval))
}

// refetch starts a fetch, unless one is running or was tried a moment ago.
func (j *jwksIssuer) refetch(ctx context.Context, now time.Time) <-chan singleflight.Result {
	return j.fetches.DoChan("", func() (any, error) {
		next := *j.latest.Load()
		if now.Sub(next.triedAt) < refetchInterval {
			return nil, nil
		}
		keys, err := j.fetchKeys(context.WithoutCancel(ctx))
		if err == nil {
			next.keys, next.fetchedAt = keys, now
		} else if next.err == nil && next.keys != nil {
			_, _, end := j.deadlines(&next)
			slog.Warn("cannot fetch an issuer's keys; the last ones stay in use", "issuer", j.settings.Issuer, "until", stamp(end), "error", err)
		}
		next.triedAt, next.err = now, err
		j.latest.Store(&next)
		return nil, nil
	})
}

// await returns the latest keys, with an error if the fetch failed or is taking too long.
func (j *jwksIssuer) await(ctx context.Context, done <-chan singleflight.Result) (*fetchedKeys, error) {
	select {
	case <-done:
		latest := j.latest.Load()
		return latest, latest.err
	case <-ctx.Done():
		return j.latest.Load(), ctx.Err()
	}
}

func (j *jwksIssuer) fetchKeys(ctx context.Context) (*tokenbind.KeySet, error) {
	address := j.settings.JWKSURL
	if address == "" {
		var err error
		if address, err = j.discover(ctx); err != nil {
			return nil, fmt.Errorf("%w; set jwks_url if the server has no discovery", err)
		}
	}
	body, err := j.get(ctx, address, acceptKeys)
	if err != nil {
		return nil, err
	}
	keys, err := tokenbind.ParseKeySet(body)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return keys, nil
}

func (j *jwksIssuer) discover(ctx context.Context) (jwksURL string, err error) {
	address := strings.TrimSuffix(j.settings.Issuer, "/") + "/.well-known/openid-configuration"
	body, err := j.get(ctx, address, acceptJSON)
	if err != nil {
		return "", err
	}
	var metadata struct {
		Issuer  string `json:"issuer"`
		JWKSURI string `json:"jwks_uri"`
	}
	if json.Unmarshal(body, &metadata) != nil || metadata.Issuer != j.settings.Issuer || !config.IsPrivateURL(metadata.JWKSURI) {
		return "", fmt.Errorf("%s gives the issuer %q and the jwks_uri %q, but must give this issuer and an https address", address, metadata.Issuer, metadata.JWKSURI)
	}
	return metadata.JWKSURI, nil
}

func (j *jwksIssuer) get(ctx context.Context, address, accept string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	return j.fetch(request, accept)
}
