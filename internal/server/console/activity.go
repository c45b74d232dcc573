package console

import (
	"cmp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/route"
)

const (
	keptMinutes = 60
	keptDenials = 500
	// maxText and maxCertificate bound each text of a denial, and so the memory of all.
	maxText        = 1024
	maxCertificate = 16 << 10
)

// Activity is what a server has answered lately. Neither a check nor a visitor ever waits for it.
type Activity struct {
	codes   []*reason.Code
	indexOf map[*reason.Code]int
	minutes [keptMinutes]atomic.Pointer[minute]
	denials [keptDenials]atomic.Pointer[denial]
	lastID  atomic.Uint64
}

// minute counts verdicts. Denials are by the index of their code.
type minute struct {
	number          int64
	allowed, shadow atomic.Int64
	denied          []atomic.Int64
}

// denial is a denied check, without its tokens, query, body, or any header but those of the certificate and the scope.
type denial struct {
	id     uint64
	at     time.Time
	code   *reason.Code
	status int
	shadow bool

	detail, service, method, host, path string
	source, sourceAddress, destination  string
	xfcc, userID                        string
	scopeHeaders                        []string
	hadToken                            bool
	// peer and caller are shared with the engine, and may be nil.
	peer   *peer.Certificate
	caller *extauthz.Identity
}

// NewActivity returns one that has seen nothing.
func NewActivity() *Activity {
	a := &Activity{codes: reason.All(), indexOf: map[*reason.Code]int{}}
	for i, code := range a.codes {
		a.indexOf[code] = i
	}
	// A link to a denial must not find another on a second server, or after a restart.
	a.lastID.Store(uint64(time.Now().UnixNano()))
	return a
}

// Record counts a check, and keeps it if it was denied.
func (a *Activity) Record(request *extauthz.Request, outcome *decision.Outcome, at time.Time) {
	counts := a.minuteOf(at)
	switch {
	case !outcome.IsDenial():
		counts.allowed.Add(1)
		return
	case outcome.Shadow:
		counts.shadow.Add(1)
	default:
		counts.denied[a.indexOf[outcome.Code]].Add(1)
	}
	denied := newDenial(request, outcome)
	denied.id, denied.at = a.lastID.Add(1), at
	a.denials[denied.id%keptDenials].Store(denied)
}

func (a *Activity) minuteOf(at time.Time) *minute {
	number := at.Unix() / 60
	slot := &a.minutes[number%keptMinutes]
	for {
		counts := slot.Load()
		if counts != nil && counts.number == number {
			return counts
		}
		slot.CompareAndSwap(counts, &minute{number: number, denied: make([]atomic.Int64, len(a.codes))})
	}
}

func newDenial(request *extauthz.Request, outcome *decision.Outcome) *denial {
	// A request's texts are slices of the whole check, which must not stay in memory.
	kept := func(text string) string { return strings.Clone(text[:min(len(text), maxText)]) }
	path := route.WithoutSecrets(request.Path)
	presented, err := token.FromHeaders(request.Headers)
	d := &denial{
		code: outcome.Code, status: cmp.Or(outcome.Status, outcome.Code.Status), shadow: outcome.Shadow, detail: kept(outcome.Detail),
		service: cmp.Or(outcome.Service, kept(request.ContextExtensions["service"])), method: kept(request.Method), host: kept(request.Host), path: kept(path),
		source: kept(request.SourcePrincipal), sourceAddress: kept(request.SourceAddress), destination: kept(request.DestinationPrincipal),
		userID: kept(outcome.UserID), hadToken: err != nil || presented.Any(), peer: outcome.Peer, caller: outcome.Caller,
	}
	if xfcc := request.Header("x-forwarded-client-cert"); len(xfcc) <= maxCertificate {
		d.xfcc = strings.Clone(xfcc)
	}
	for _, name := range [...]string{
		"x-project-id", "x-project-name", "x-project-domain-id", "x-project-domain-name", "x-domain-id", "x-domain-name", "openstack-system-scope",
	} {
		if value := request.Header(name); value != "" {
			d.scopeHeaders = append(d.scopeHeaders, name+": "+value[:min(len(value), maxText)])
		}
	}
	return d
}

// latest lists the denials that are kept, newest first.
func (a *Activity) latest() (all []*denial) {
	for i := range a.denials {
		if d := a.denials[i].Load(); d != nil {
			all = append(all, d)
		}
	}
	slices.SortFunc(all, func(a, b *denial) int { return cmp.Compare(b.id, a.id) })
	return all
}

// denial returns nil for one that is no longer kept.
func (a *Activity) denial(id uint64) *denial {
	if d := a.denials[id%keptDenials].Load(); d != nil && d.id == id {
		return d
	}
	return nil
}

// verdicts counts checks.
type verdicts struct{ allowed, denied, shadow int }

func (c verdicts) total() int { return c.allowed + c.denied + c.shadow }

// hour is the last hour's checks. Its minutes come oldest first.
type hour struct {
	verdicts
	minutes [keptMinutes]verdicts
	reasons map[*reason.Code]int
}

// checks counts those of the last hour. A nil a has seen none.
func (a *Activity) checks() int {
	if a == nil {
		return 0
	}
	return a.lastHour(time.Now()).total()
}

func (a *Activity) lastHour(now time.Time) hour {
	sum := hour{reasons: map[*reason.Code]int{}}
	for i := range sum.minutes {
		number := now.Unix()/60 - int64(keptMinutes-1-i)
		counts := a.minutes[number%keptMinutes].Load()
		if counts == nil || counts.number != number {
			continue
		}
		one := verdicts{allowed: int(counts.allowed.Load()), shadow: int(counts.shadow.Load())}
		for index, code := range a.codes {
			if denied := int(counts.denied[index].Load()); denied > 0 {
				one.denied += denied
				sum.reasons[code] += denied
			}
		}
		sum.minutes[i], sum.verdicts = one, verdicts{sum.allowed + one.allowed, sum.denied + one.denied, sum.shadow + one.shadow}
	}
	return sum
}
