package decision

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/cache"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/policy"
)

const xfccHeader = "x-forwarded-client-cert"

// peerKey is the SHA-256 of everything that says whose certificate a request
// carries: no part of it, such as Hash, is taken to stand for the rest.
type peerKey [sha256.Size]byte

func peerKeyOf(parts ...string) peerKey {
	room := keyTexts.Get().(*[usualKeySize]byte)
	defer keyTexts.Put(room)
	text := room[:0]
	for _, part := range parts {
		text = append(binary.AppendUvarint(text, uint64(len(part))), part...)
	}
	return sha256.Sum256(text)
}

// keyTexts is a pool because on the stack each would be cleared, and cold.
var keyTexts = sync.Pool{New: func() any { return new([usualKeySize]byte) }}

// usualKeySize is what one caller counts as; one with longer headers counts as several.
const usualKeySize = 4096

// peerCache remembers the certificates of recent callers.
type peerCache struct {
	trust    *peer.Trust
	protocol string
	balancer *balancer
	known    *cache.Cache[peerKey, *knownPeer]
}

func newPeerCache(trust *peer.Trust, settings config.Certificates, size int) *peerCache {
	return &peerCache{trust: trust, protocol: settings.Protocol, balancer: newBalancer(settings.Forwarded), known: cache.New[peerKey, *knownPeer](size)}
}

// find returns the certificate that came farthest, or nil for a request without one.
func (c *peerCache) find(request *extauthz.Request) (*knownPeer, error) {
	if c.balancer.sent(request) {
		// The balancer's own certificate is never the caller's. A key of two parts equals none of three.
		leaf, chain := request.Header(c.balancer.headers[0]), request.Header(c.balancer.headers[1])
		return c.remembered(peerKeyOf(leaf, chain), len(leaf)+len(chain), func() (*peer.Certificate, error) {
			return c.trust.Forwarded(c.balancer.Format, leaf, chain)
		})
	}
	xfcc, principal, forwarded := request.Header(xfccHeader), request.SourcePrincipal, request.SourceCertificate
	return c.remembered(peerKeyOf(xfcc, principal, forwarded), len(xfcc)+len(principal)+len(forwarded), func() (*peer.Certificate, error) {
		return c.trust.Farthest(xfcc, principal, forwarded)
	})
}

// remembered calls read unless the key, which covers size bytes, is known.
func (c *peerCache) remembered(key peerKey, size int, read func() (*peer.Certificate, error)) (*knownPeer, error) {
	if known, ok := c.known.Get(key); ok {
		return known, nil
	}
	certificate, err := read()
	if err != nil {
		return nil, err
	}
	var known *knownPeer
	if certificate != nil {
		known = &knownPeer{certificate: certificate, listed: c.trust.TrustsIssuer(certificate), isProxy: c.trust.IsProxy(certificate), claimant: authn.Claimant{
			Issuer: certificate.Issuer, ProviderID: c.trust.ProviderID(certificate), Protocol: c.protocol, Attributes: certificate.Attributes,
		}}
	}
	c.known.SetWeighted(key, known, 1+size/usualKeySize)
	return known, nil
}

// knownPeer is a certificate with what has been worked out about it. Each part
// carries what it depends on, and is checked against that whenever it is used.
type knownPeer struct {
	certificate *peer.Certificate
	// listed says that its issuer is in trusted_issuers, and isProxy that it is in trusted_proxies.
	listed, isProxy bool
	claimant        authn.Claimant

	trusted, holder verdict
	nobody          atomic.Pointer[policy.Caller]
	// grants leads to the latest scopes that the caller asked for, newest first.
	grants atomic.Pointer[grant]
}

// asNobody returns the holder of a trusted certificate as a public route's policy sees it.
func (k *knownPeer) asNobody() *policy.Caller {
	if k.nobody.Load() == nil {
		k.nobody.Store(policy.NewCaller(nil, k.claimant.Attributes))
	}
	return k.nobody.Load()
}

// verdict remembers that a certificate passed a check, and until when that holds.
type verdict struct{ held atomic.Pointer[period] }

// endless is the end of a period that has none.
const endless = math.MaxInt64

type period struct {
	start, end int64 // in microseconds of Unix time
	// lists is the version of the revocation lists.
	lists uint64
}

// check asks judge, unless it said yes for a period that includes now. A no is
// never remembered, nor a yes past the expiry of the certificate or its chain, or the end of a CRL.
func (v *verdict) check(lists uint64, judge func(*peer.Certificate, time.Time) (time.Time, error), c *peer.Certificate, now time.Time) error {
	if held := v.held.Load(); held != nil && held.lists == lists && held.start <= now.UnixMicro() && now.UnixMicro() < held.end {
		return nil
	}
	until, err := judge(c, now)
	if err == nil {
		// Certificates count whole seconds, on the wall clock.
		held := &period{now.Truncate(time.Second).UnixMicro(), endless, lists}
		if !until.IsZero() {
			held.end = until.UnixMicro()
		}
		v.held.Store(held)
	}
	return err
}

// verify asks whether the certificate may name a user.
func (k *knownPeer) verify(trust *peer.Trust, now time.Time) error {
	return k.trusted.check(trust.ListsVersion(), trust.Verify, k.certificate, now)
}

// verifyHolder asks whether the certificate may hold a bound token, whoever issued it.
func (k *knownPeer) verifyHolder(trust *peer.Trust, now time.Time) error {
	return k.holder.check(trust.ListsVersion(), trust.VerifyHolder, k.certificate, now)
}

// grant is what came of asking for a scope, in one snapshot of the directory.
type grant struct {
	scope               authn.ScopeRequest
	serial, userVersion uint64
	stage               stage
	session             *session
	err                 error
	older               *grant
}

// holdsIn reports whether g, which may be nil, is what a snapshot would give.
func (g *grant) holdsIn(dir *directory.Snapshot) bool {
	return g != nil && (g.serial == dir.Serial() || g.err == nil && g.userVersion == dir.UserVersion(g.session.identity.User.ID))
}

func (k *knownPeer) grantFor(scope authn.ScopeRequest) *grant {
	g := k.grants.Load()
	for g != nil && g.scope != scope {
		g = g.older
	}
	return g
}

// keptScopes is how many grants a caller keeps.
const keptScopes = 8

// longestScope keeps a caller from filling memory with scopes that cannot exist.
const longestScope = 1024

// remember keeps a grant in place of the last for its scope, and returns it.
func (k *knownPeer) remember(g *grant) *grant {
	length := len(g.scope.Project.ID) + len(g.scope.Project.Name) + len(g.scope.Domain.ID) + len(g.scope.Domain.Name)
	// A mapping can fail by running out of time, which it may not do again.
	if length > longestScope || reason.MappingFailed.Is(g.err) {
		return g
	}
	// Grants do not change, so the others are copied. Losing a race only repeats the work.
	if g.err == nil && g.scope == (authn.ScopeRequest{Project: extauthz.Ref{ID: g.session.identity.Project.ID}}) {
		g.scope.Project.ID = g.session.identity.Project.ID // The usual scope needs no copy.
	} else {
		g.scope = g.scope.Clone()
	}
	for last, other, kept := g, k.grants.Load(), 1; other != nil && kept < keptScopes; other = other.older {
		if other.scope != g.scope {
			last.older = new(*other)
			last, kept = last.older, kept+1
			last.older = nil
		}
	}
	// Most callers are never mapped again.
	if k.grants.Swap(g) == nil && g.err == nil {
		k.claimant.Forget()
	}
	return g
}
