package token

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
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
	keys                *tokenbind.KeySet
	freshUntil, triedAt time.Time
	err                 error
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
	fetched := j.latest.Load()
	claims, err := j.inspect(fetched, text, now)
	if errors.Is(err, tokenbind.ErrUnknownKey) {
		if fetched, err = j.refetch(ctx, now); err != nil {
			return nil, reason.IssuerUnavailable.Deny("fetch the keys of %s: %v", j.settings.Issuer, err)
		}
		claims, err = j.inspect(fetched, text, now)
	}
	if err != nil {
		return nil, refuseClaims(j.settings.Issuer, err)
	}
	return j.newToken(claims, text, checkJWTKind, fetched.freshUntil)
}

// inspect treats keys that are too old as unknown, so that one which the issuer withdrew stops working.
func (j *jwksIssuer) inspect(fetched *fetchedKeys, text *Text, now time.Time) (tokenbind.Claims, error) {
	verifier := j.verifier
	if now.Before(fetched.freshUntil) {
		verifier.Keys = fetched.keys
	}
	return verifier.Inspect(text.Raw, now)
}

func (j *jwksIssuer) refetch(ctx context.Context, now time.Time) (*fetchedKeys, error) {
	done := j.fetches.DoChan("", func() (any, error) {
		next := *j.latest.Load()
		if now.Sub(next.triedAt) < refetchInterval {
			return nil, nil
		}
		var keys *tokenbind.KeySet
		if keys, next.err = j.fetchKeys(context.WithoutCancel(ctx)); next.err == nil {
			next.keys, next.freshUntil = keys, now.Add(max(j.settings.CacheTime.Duration, refetchInterval))
		}
		next.triedAt = now
		j.latest.Store(&next)
		return nil, nil
	})
	select {
	case <-done:
		latest := j.latest.Load()
		return latest, latest.err
	case <-ctx.Done():
		return nil, ctx.Err()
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
	body, err := j.get(ctx, address)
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
	body, err := j.get(ctx, address)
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

func (j *jwksIssuer) get(ctx context.Context, address string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	return j.fetch(request)
}
