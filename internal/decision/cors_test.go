package decision_test

import (
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
)

var _ = Describe("a service with cors", func() {
	const (
		settings       = `cors: {origins: ["HTTPS://ui.example.com:443/"]}`
		ours, theirs   = "origin: https://ui.example.com", "origin: https://evil.example"
		create, orders = "POST /v1/shop/orders", "OPTIONS /v1/shop/orders"
		asksPost       = "access-control-request-method: POST"
	)
	allowsOrigin := ContainElement(extauthz.Header{Name: "access-control-allow-origin", Value: "https://ui.example.com"})

	DescribeTable("decides", func(line string, want *reason.Code, readable bool, headers ...string) {
		r := request(alex, line, append(headers, inShop)...)
		r.Host = "orders.example.com"
		outcome := newFixture(shopWith(settings)).decide(r)
		Expect(outcome).To(end(want))
		if readable {
			Expect(outcome.ResponseHeaders).To(allowsOrigin)
		} else {
			Expect(outcome.ResponseHeaders).To(ConsistOf(extauthz.Header{Name: "vary", Value: "Origin"}))
		}
	},
		func(line string, want *reason.Code, _ bool, headers ...string) string {
			return line + " with " + strings.Join(headers, ", ") + " as " + want.Name
		},
		Entry(nil, orders, reason.Preflight, true, ours, asksPost),
		Entry(nil, orders, reason.NoRoute, false, ours, "access-control-request-method: DELETE"),
		Entry(nil, "OPTIONS /healthz", reason.CrossOrigin, false, theirs, asksPost),
		Entry(nil, create, reason.Allowed, true, ours),
		Entry(nil, "POST /v1/far/orders", reason.PolicyDenied, true, ours),
		Entry(nil, "POST /nowhere", reason.NoRoute, true, ours),
		Entry(nil, "GET /whoami", reason.Allowed, false, theirs),
		Entry(nil, create, reason.Allowed, false),
		Entry(nil, create, reason.Allowed, false, "origin: https://orders.example.com"),
		Entry(nil, create, reason.Allowed, false, "origin: null", "sec-fetch-site: same-origin"),
		Entry(nil, create, reason.CrossOrigin, false, theirs),
		Entry(nil, create, reason.CrossOrigin, false, ours, theirs),
		Entry(nil, create, reason.CrossOrigin, false, "origin: null"),
		Entry(nil, create, reason.CrossOrigin, false, "origin: http://orders.example.com"),
		Entry(nil, create, reason.CrossOrigin, false, "origin: https://ui.example.com.evil.example"),
		Entry(nil, create, reason.CrossOrigin, false, "sec-fetch-site: same-site"),
		Entry(nil, "POST /healthz", reason.CrossOrigin, false, theirs),
		Entry(nil, "GET /whoami", reason.CrossOrigin, false, theirs, "upgrade: websocket"),
	)

	It("answers a preflight without credentials or a directory, in shadow mode too", func() {
		w := newFixture(shopWith(settings, "shadow: true"))
		w.stale = true
		outcome := w.ask(nil, orders, ours, asksPost, "access-control-request-headers: x-project-id,a b, content-type")
		Expect(outcome).To(end(reason.Preflight))
		Expect(sent(outcome)).To(HaveKeyWithValue("access-control-allow-headers", "x-project-id, content-type"))
	})

	It("refuses checks in HTTP mode", func() {
		r := request(alex, create, inShop)
		r.HTTPMode = true
		Expect(newFixture(shopWith(settings)).decide(r)).To(end(reason.NeedsGRPC))
	})
})
