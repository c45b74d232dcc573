package extauthz

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/keyway/keyway/internal/format/headername"
)

// Layout is the headers that one backend believes: some of the identity headers,
// and some of its own. Neither a client, in any spelling, nor [Edits] can set them.
type Layout struct {
	// Of each identity header, whether it is sent, and whether it is among own.
	sends, replaces         [len(headername.Identity)]bool
	own                     []string
	nobody, unauthenticated *IdentityHeaders
}

// carrierHeaders move a request or its credentials between proxies.
var carrierHeaders = []string{"connection", "keep-alive", "proxy-connection", "te", "trailer", "upgrade", "expect", "x-forwarded-client-cert"}

// NewLayout takes which identity headers the backend gets, by their lower-case names, or nil for all.
// The client's copies of all are removed. One of the backend's own may be an identity header, which it then replaces.
func NewLayout(sends func(name string) bool, own ...string) (*Layout, error) {
	l := &Layout{}
	for _, written := range own {
		name := strings.ToLower(written)
		isName := func(other string) bool { return headername.Same(name, other) }
		switch {
		case !httpguts.ValidHeaderFieldName(name):
			return nil, fmt.Errorf("%q is not the name of a header; use letters, digits and hyphens", written)
		case slices.ContainsFunc(fixedHeaders, isName) || slices.ContainsFunc(carrierHeaders, isName) || strings.HasPrefix(name, "x-envoy-"):
			return nil, fmt.Errorf("the header %s belongs to the proxy; choose another name", written)
		case l.owns(name) || headername.IsIdentity(name) && !hasUsualSpelling(name):
			return nil, fmt.Errorf("a backend may take %s for another header that it gets, spelt with other case or punctuation; keep one", written)
		}
		l.own = append(l.own, name)
	}
	for i, name := range headername.Identity {
		l.sends[i], l.replaces[i] = sends == nil || sends(name), l.owns(name)
	}
	none := make([]string, len(own))
	l.nobody, l.unauthenticated = l.arrange(nobody, none), l.arrange(unauthenticated, none)
	return l, nil
}

// Headers returns what the backend gets of a caller's headers, with a value for
// each of its own in the order of their names. One that is "" is left out.
func (l *Layout) Headers(caller *IdentityHeaders, values []string) (*IdentityHeaders, error) {
	if len(values) != len(l.own) {
		return nil, fmt.Errorf("there are %d values for %d headers", len(values), len(l.own))
	}
	for i, value := range values {
		if !isPlainText(value) {
			return nil, fmt.Errorf("the value of %s has a control character, bytes that are not UTF-8, or space at an end", l.own[i])
		}
	}
	return l.arrange(caller, slices.Clone(values)), nil
}

// Anonymous is the Identity of an allowed [Decision] that has no caller. Left
// nil, it would leave the client's copies of the backend's own headers in place.
func (l *Layout) Anonymous(shadow bool) *IdentityHeaders {
	if shadow {
		return l.unauthenticated
	}
	return l.nobody
}

func (l *Layout) arrange(caller *IdentityHeaders, values []string) *IdentityHeaders {
	return (&IdentityHeaders{packed: caller.packed, layout: l, own: values}).measured()
}

// owns reports whether a backend could take name for one of its own headers. l may be nil.
func (l *Layout) owns(name string) bool {
	return l != nil && slices.ContainsFunc(l.own, func(own string) bool { return headername.Same(name, own) })
}

// isOtherSpelling reports whether l, which may be nil, owns a name but does not spell it so.
func (l *Layout) isOtherSpelling(name string) bool {
	return l.owns(name) && !slices.Contains(l.own, name)
}
