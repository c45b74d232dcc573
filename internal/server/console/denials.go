package console

import (
	"cmp"
	"crypto/x509"
	"net/http"
	"slices"
	"strconv"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/access/probe"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
)

const onlyOnServers = "Only a running server sees denials. Set `console: true` in its `api` section and open `/console/` there, or try a request here."

func (v *visit) denials() page {
	p := page{section: denialsSection, title: "Denials", lead: "The latest " + number(keptDenials) + " of this server, newest first."}
	if v.Activity == nil {
		p.lead, p.body = "", card("", empty(onlyOnServers, button("explain", "Explain a request")))
		return p
	}
	all, wanted := v.Activity.latest(), cmp.Or(v.query.Get("reason"), "any")
	reasons := []string{wanted}
	for _, d := range all {
		reasons = append(reasons, d.code.Name)
	}
	slices.Sort(reasons)
	reasons = slices.DeleteFunc(slices.Compact(reasons), func(name string) bool { return name == "any" })
	shown, links := paged(v, "page", slices.Values(slices.DeleteFunc(all, func(d *denial) bool { return wanted != "any" && d.code.Name != wanted })))
	p.body = g.Group{
		card("", h.Form(h.Class("row"), h.Action("denials"), field("Reason", choice("reason", wanted, slices.Insert(reasons, 0, "any")...), ""), submit("Show"))),
		card("", table([]string{"When", "Caller", "Request", "Reason", "Cause"}, rowsOf(shown, func(d *denial) []g.Node {
			return []g.Node{v.when(d.at), v.callerOf(d), g.Group{requestLine(d.method, d.path), below(cmp.Or(d.service, d.host))},
				g.Group{badge(bad, d.code.Name), g.If(d.shadow, below("not enforced"))}, button(address("explain", "denial", strconv.FormatUint(d.id, 36)), "Explain")}
		}), empty("No such denial is kept. One appears here as soon as this server gives it.", button("explain", "Explain a request"))), links),
	}
	return p
}

func (d *denial) user() string {
	if d.caller != nil {
		return d.caller.User.ID
	}
	return d.userID
}

func (v *visit) callerOf(d *denial) g.Node {
	_, known := v.dir.User(d.user())
	switch {
	case known:
		return v.userLink(d.user())
	case d.caller != nil:
		return text(d.caller.User.Name)
	case d.peer != nil:
		return text(d.peer.String())
	}
	return muted(cmp.Or(d.userID, "Unknown"))
}

// explainDenial shows what the server answered, and then decides what was kept of the request again.
func (v *visit) explainDenial() page {
	p := page{section: explainSection, title: "Why this was denied"}
	var d *denial
	if id, err := strconv.ParseUint(v.query.Get("denial"), 36, 64); err == nil && v.Activity != nil {
		d = v.Activity.denial(id)
	}
	if d == nil {
		p.status, p.body = http.StatusNotFound, card("", empty("This denial is no longer kept, or another server gave it. The decision log has them all.", button("denials", "The latest denials")))
		return p
	}
	title := "Denied with " + strconv.Itoa(d.status)
	if d.shadow {
		title = "Let through in shadow mode"
	}
	recorded := verdict(bad, title, d.code, h.P(text(d.detail)), h.Dl(h.Class("facts"),
		fact("Request", requestLine(d.method, d.path), below(d.host)), fact("Caller", v.callerOf(d)), fact("When", v.when(d.at))))
	request, assumed, err := d.again(v.Settings)
	if err != nil || d.hadToken && d.caller == nil {
		p.body = g.Group{recorded, v.advice(d.code, d.user(), nil),
			empty("Its stages cannot be shown: tokens are not kept, nor requests that are malformed. If you have the token, give it to `keyway explain` with `-H`.")}
		return p
	}
	result := v.decide(request, assumed)
	if assumed != nil {
		result.grant = nil // A token's roles are its own.
	}
	note := "These stages are decided now, without the request's query, body and other headers, which are not kept."
	if result.outcome.Code != d.code {
		p.body = g.Group{recorded, notices([]string{"It comes out differently now. The directory or the policy has changed, or it rested on the query, the body or a header, which are not kept."}), v.explanation(result)}
		return p
	}
	p.body = g.Group{recorded, v.advice(d.code, d.user(), result.grant), stages(result.steps), h.P(muted(note))}
	return p
}

// again makes the request anew. A caller who did not come by certificate is assumed to be as it was.
func (d *denial) again(settings *config.Config) (request *extauthz.Request, assumed decision.Assumption, err error) {
	asked := probe.Request{
		Method: d.method, Target: d.path, Headers: append([]string{"host: " + d.host}, d.scopeHeaders...), XFCC: d.xfcc,
		Service: d.service, Source: d.source, SourceAddress: d.sourceAddress, Destination: d.destination,
	}
	if d.xfcc == "" && d.peer != nil && d.peer.X509() != nil {
		asked.Certificates, asked.Source, asked.SourceAddress = []*x509.Certificate{d.peer.X509()}, "", ""
	}
	if d.caller != nil && d.caller.Method != string(config.ByCertificate) {
		assumed = access.AsIdentity(*d.caller)
	}
	request, err = asked.Build(settings)
	return request, assumed, err
}
