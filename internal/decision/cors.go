package decision

import (
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
)

// cors is a service's rules for browsers, which send a client certificate for any page that asks.
type cors struct {
	// listed holds the response headers for each origin.
	listed map[string][]extauthz.Header
	maxAge string
}

// varyByOrigin keeps a cache from giving one origin the response of another.
var varyByOrigin = []extauthz.Header{{Name: "vary", Value: "Origin"}}

// newCORS returns nil for a service without.
func newCORS(settings *config.CORS) *cors {
	if settings == nil {
		return nil
	}
	c := &cors{listed: map[string][]extauthz.Header{}, maxAge: strconv.Itoa(int(settings.MaxAge.Seconds()))}
	for _, origin := range settings.Origins {
		c.listed[string(origin)] = allowOrigin(string(origin), varyByOrigin[0])
		if exposed := strings.Join(settings.ExposeHeaders, ", "); exposed != "" {
			c.listed[string(origin)] = append(c.listed[string(origin)], extauthz.Header{Name: "access-control-expose-headers", Value: exposed})
		}
	}
	return c
}

func allowOrigin(origin string, more ...extauthz.Header) []extauthz.Header {
	return append([]extauthz.Header{{Name: "access-control-allow-origin", Value: origin}, {Name: "access-control-allow-credentials", Value: "true"}}, more...)
}

// checkOrigin ends the pass for a preflight, and for a request by which another
// site's page could act as its visitor. It chooses the response's CORS headers.
func (p *pass) checkOrigin() error {
	c, request := p.service.cors, p.request
	if c == nil {
		return nil
	}
	if p.stage = originStage; request.HTTPMode {
		return reason.NeedsGRPC.Deny("the service has cors, and in HTTP mode keyway can neither be sure to see Origin nor edit the response; use the gRPC listener")
	}
	origin := request.Header("origin")
	headers, listed := c.listed[origin]
	if p.responseHeaders = varyByOrigin; listed {
		p.responseHeaders = headers
	}
	method := request.Header("access-control-request-method")
	isPreflight := request.Method == http.MethodOptions && origin != "" && method != ""
	switch {
	case isPreflight && listed:
		return p.answerPreflight(origin, method)
	case isPreflight, !listed && hasEffects(request) && isCrossOrigin(request, origin):
		return reason.CrossOrigin.Deny("a page of the origin %.200q sent it, and cors.origins has %q", origin, keys(c.listed))
	}
	return nil
}

// answerPreflight says only that the route exists. A preflight has no credentials, so the request itself is what is decided.
func (p *pass) answerPreflight(origin, method string) (err error) {
	p.stage, p.responseHeaders = routeStage, varyByOrigin
	p.match, err = p.service.routes.Match(method, p.request.Path, p.service.AllowEncodedSlashes)
	if err != nil && (!p.service.AuthenticateOnly || !reason.NoRoute.Is(err)) {
		return err
	}
	p.responseHeaders = allowOrigin(origin,
		extauthz.Header{Name: "access-control-allow-methods", Value: method},
		extauthz.Header{Name: "access-control-max-age", Value: p.service.cors.maxAge},
		extauthz.Header{Name: "vary", Value: "Origin, Access-Control-Request-Method, Access-Control-Request-Headers"})
	var names []string
	for name := range strings.SplitSeq(p.request.Header("access-control-request-headers"), ",") {
		if name = strings.TrimSpace(name); httpguts.ValidHeaderFieldName(name) {
			names = append(names, name)
		}
	}
	if names != nil {
		p.responseHeaders = append(p.responseHeaders, extauthz.Header{Name: "access-control-allow-headers", Value: strings.Join(names, ", ")})
	}
	return errPreflight
}

var errPreflight = reason.Preflight.Deny("the origin is listed and the route exists, so keyway answers the preflight itself")

// hasEffects counts a WebSocket's handshake, which is a GET that CORS does not guard.
func hasEffects(request *extauthz.Request) bool {
	switch request.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions:
		return request.Header("upgrade") != "" || request.Header("sec-websocket-version") != "" ||
			request.Header("x-http-method-override")+request.Header("x-http-method")+request.Header("x-method-override") != ""
	}
	return true
}

// isCrossOrigin is false for the service's own pages, and for a client that is no browser and so sends neither header.
func isCrossOrigin(request *extauthz.Request, origin string) bool {
	switch site := request.Header("sec-fetch-site"); {
	case site != "" && site != "same-origin" && site != "none":
		return true
	case origin == "null": // As a page with the referrer policy no-referrer sends.
		return site != "same-origin"
	}
	return origin != "" && !strings.EqualFold(origin, "https://"+strings.TrimSuffix(request.Host, ":443"))
}
