package peer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/base/outbound"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/textfile"
)

const (
	maxListBytes = 64 << 20
	// A start or a command waits for a first fetch; nothing waits for the later ones.
	firstFetchTimeout, fetchTimeout = 5 * time.Second, time.Minute
	// The pause after a failed fetch doubles from the first of these to the second.
	shortestPause, longestRetry = time.Second, 30 * time.Second
)

// listURL is one of crl_urls. Its state is guarded by the mutex of its revocations.
type listURL struct {
	// name is the address without its query, which may hold a secret.
	address, name string
	// keptIn is the file that holds the lists across a restart.
	keptIn string
	listURLState
}

type listURLState struct {
	held    []*revocationList
	triedAt time.Time
	err     error
}

func (r *revocations) addURLs(section config.Certificates) {
	if len(section.CRLURLs) == 0 {
		return
	}
	// A company's lists are often served under its own CA. They are signed, so this adds no trust.
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	for _, ca := range r.authorities.all {
		roots.AddCert(ca)
	}
	r.client, r.interval = outbound.NewClient(&tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots}), section.CRLRefresh.Duration
	for _, address := range section.CRLURLs {
		name, _, _ := strings.Cut(address, "?")
		u := &listURL{address: address, name: name, keptIn: filepath.Join(string(section.CRLFolder), fmt.Sprintf("%x.crl", sha256.Sum256([]byte(address))))}
		kept, _ := textfile.CRLs(u.keptIn) // A copy that is missing or damaged is fetched again.
		r.adopt(u, kept)
		r.urls = append(r.urls, u)
	}
}

// adopt takes lists that were accepted before, less those of CAs that have since been removed.
func (r *revocations) adopt(u *listURL, crls []*x509.RevocationList) {
	for _, crl := range crls {
		lists, _ := r.authorities.verifyList(u.name, crl)
		u.held = withLists(u.held, lists...)
	}
}

// Succeed has t, before its first use, take over the fetched lists of previous, which
// may be nil. It waits a few seconds for any that it lacks, so that no check has to.
func (t *Trust) Succeed(previous *Trust) {
	if t.listSigners == nil {
		return
	}
	r := t.listSigners.lists
	if previous != nil && previous.listSigners != nil {
		old := previous.listSigners.lists
		old.mutex.Lock()
		r.mutex.Lock()
		for _, u := range r.urls {
			if i := slices.IndexFunc(old.urls, func(was *listURL) bool { return was.address == u.address }); i >= 0 {
				u.triedAt, u.err = old.urls[i].triedAt, old.urls[i].err
				for _, list := range old.urls[i].held {
					kept, _ := textfile.ParseCRLs(u.name, list.der) // It was read before.
					r.adopt(u, kept)
				}
			}
		}
		r.publish()
		r.mutex.Unlock()
		old.mutex.Unlock()
	}
	r.fetchMissing()
}

// fetchMissing asks, once, each address that was never asked and has no current list.
func (r *revocations) fetchMissing() {
	r.firstFetch.Do(func() {
		ctx, cancel := context.WithTimeout(context.Background(), firstFetchTimeout)
		defer cancel()
		var fetching sync.WaitGroup
		for _, u := range r.urls {
			if state := r.stateOf(u); state.triedAt.IsZero() && (len(state.held) == 0 || state.timeLeft() <= 0) {
				fetching.Go(func() { r.fetch(ctx, u) })
			}
		}
		fetching.Wait()
	})
}

func (r *revocations) stateOf(u *listURL) listURLState {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return u.listURLState
}

// timeLeft is how long until the newest list lapses. Older ones are of CAs that the address has stopped serving.
func (s listURLState) timeLeft() time.Duration {
	if len(s.held) == 0 {
		return 0
	}
	left := time.Duration(math.MaxInt64)
	newest := slices.MaxFunc(s.held, func(a, b *revocationList) int { return a.thisUpdate.Compare(b.thisUpdate) })
	for _, list := range s.held {
		if own := time.Until(list.nextUpdate); !list.nextUpdate.IsZero() && (own > 0 || list == newest) {
			left = min(left, own)
		}
	}
	return left
}

// fetch never drops a list or goes back to an older one, since anyone on the way could send another that was once signed.
func (r *revocations) fetch(ctx context.Context, u *listURL) {
	lists, err := r.download(ctx, u)
	if errors.Is(ctx.Err(), context.Canceled) {
		return
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	before, failedBefore := u.held, u.err != nil
	u.held, u.triedAt, u.err = withLists(u.held, lists...), time.Now(), err
	if err != nil || failedBefore || !slices.Equal(before, u.held) {
		r.publish()
	}
}

func (r *revocations) download(ctx context.Context, u *listURL) (lists []*revocationList, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.address, nil)
	if err != nil {
		return nil, err
	}
	body, err := outbound.Fetch(r.client, request, maxListBytes)
	if err != nil {
		return nil, errors.New(strings.ReplaceAll(err.Error(), request.URL.String(), u.name))
	}
	crls, err := textfile.ParseCRLs(u.name, body)
	if err != nil {
		return nil, err
	}
	return r.authorities.verifyLists(u.name, crls)
}

// Run keeps the lists of crl_urls current, and on disk, until ctx ends.
func (t *Trust) Run(ctx context.Context, log *slog.Logger) {
	if t.listSigners == nil {
		return
	}
	var following sync.WaitGroup
	for _, u := range t.listSigners.lists.urls {
		following.Go(func() { t.listSigners.lists.follow(ctx, u, log.With("url", u.name)) })
	}
	following.Wait()
}

func (r *revocations) follow(ctx context.Context, u *listURL, log *slog.Logger) {
	defer r.client.CloseIdleConnections()
	var saved []*revocationList
	failing := false
	for pause, retry := shortestPause, shortestPause; ; {
		state := r.stateOf(u)
		if !slices.Equal(saved, state.held) {
			if err := u.keep(state.held); err != nil {
				log.Warn("cannot keep a revocation list for the next start", "error", err)
			}
			saved = state.held
		}
		if state.err != nil && !failing {
			log.Warn("cannot fetch a revocation list", "error", state.err)
		} else if state.err == nil && failing {
			log.Info("can fetch a revocation list again")
		}
		failing = state.err != nil

		select {
		case <-time.After(time.Until(state.triedAt.Add(pause))):
		case <-ctx.Done():
			return
		}
		fetching, cancel := context.WithTimeout(ctx, fetchTimeout)
		r.fetch(fetching, u)
		cancel()

		state, pause = r.stateOf(u), r.interval
		left := state.timeLeft()
		if left > 0 {
			pause = min(pause, max(left/2, shortestPause))
		}
		if state.err != nil || left <= 0 {
			pause, retry = min(pause, retry), min(2*retry, longestRetry)
		} else {
			retry = shortestPause
		}
	}
}

// keep replaces the file in one step, since other servers and commands may share the folder.
func (u *listURL) keep(lists []*revocationList) error {
	var text []byte
	for _, list := range lists {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: list.der})...)
	}
	if old, err := os.ReadFile(u.keptIn); err == nil && bytes.Equal(old, text) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(u.keptIn), 0o700); err != nil {
		return err
	}
	draft, err := os.CreateTemp(filepath.Dir(u.keptIn), ".draft")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	_, err = draft.Write(text)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), u.keptIn)
}
