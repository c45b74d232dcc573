package decision_test

import (
	"context"
	"fmt"
	"net/http/httptest"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/metadata"

	"github.com/keyway/keyway/extauthz"
)

type fixedDecision struct{ extauthz.Decision }

func (f fixedDecision) Decide(context.Context, *extauthz.Request) extauthz.Decision {
	return f.Decision
}

var _ = Describe("shadow mode at a sidecar", func() {
	const orders, ledger = "spiffe://mesh/ns/shop/sa/orders", "spiffe://mesh/ns/shop/sa/ledger"

	services := func(ledgerInShadow bool) *fixture {
		return newFixture(fmt.Sprintf(`services:
  - {name: orders, destinations: [%q], shadow: true, authenticate_only: true}
  - {name: ledger, destinations: [%q], shadow: %t, policy: {file: policy.yaml}, routes: [{path: /, rule: any}, {path: /trial, rule: any, shadow: true}]}`,
			orders, ledger, ledgerInShadow))
	}
	askedBy := func(proxy string) context.Context {
		if proxy == "" {
			return context.Background()
		}
		return metadata.NewIncomingContext(context.Background(), metadata.Pairs("x-forwarded-client-cert", "By=spiffe://mesh/ns/keyway/sa/keyway;URI="+proxy))
	}

	DescribeTable("for a caller in plain text", func(ledgerInShadow bool, proxy, path, verdict string) {
		outcome := services(ledgerInShadow).Decide(askedBy(proxy), request(nil, "GET "+path, "x-forwarded-client-cert: URI="+orders), time.Now())
		Expect(outcome.Verdict()).To(Equal(verdict), outcome.Detail)
	},
		Entry("passes when no service enforces", true, "", "/", "shadow"),
		Entry("passes when the proxy of a service in shadow mode asks", false, orders, "/", "shadow"),
		Entry("passes on a route in shadow mode", false, ledger, "/trial", "shadow"),
		Entry("is refused when the proxy of an enforced service asks", false, ledger, "/", "deny"),
		Entry("is refused when the proxy is of no service", true, "spiffe://mesh/ns/shop/sa/other", "/", "deny"),
		Entry("is refused when it may be for an enforced service", false, "", "/", "deny"),
	)

	It("removes every service's own headers where it cannot tell the service", func() {
		outcome := newFixture(fmt.Sprintf(`services:
  - {name: a, destinations: [%q], shadow: true, authenticate_only: true}
  - {name: blog, destinations: ["spiffe://mesh/blog"], shadow: true, authenticate_only: true, headers: {X-Remote-User: "{caller.user_id}"}}
  - {name: wiki, destinations: [%q], shadow: true, authenticate_only: true, headers: {X-Remote-User: "{caller.user_name}"}}`, orders, ledger)).ask(nil, "GET /")
		answer := httptest.NewRecorder()
		extauthz.NewHTTPHandler(fixedDecision{outcome.Decision}).ServeHTTP(answer, httptest.NewRequest("GET", "/", nil))
		Expect(answer.Code).To(Equal(200))
		Expect(answer.Header().Get("X-Envoy-Auth-Headers-To-Remove")).To(ContainSubstring("x-remote-user"))
	})

	It("on one route opens no other", func() {
		w := newFixture(`services:
  - name: a
    allow_jsessionid: true
    policy: {file: policy.yaml}
    routes: [{method: POST, path: /trial, rule: any, shadow: true}, {path: /*, authenticate_only: true}]`)
		verdicts := []string{}
		for _, r := range []*extauthz.Request{request(nil, "POST /trial"), request(nil, "POST /trial", "x-http-method-override: DELETE"), request(nil, "POST /trial;jsessionid=1")} {
			verdicts = append(verdicts, new(w.decide(r)).Verdict())
		}
		Expect(verdicts).To(Equal([]string{"shadow", "deny", "deny"}))
	})

	DescribeTable("for a TCP connection", func(ledgerInShadow bool, destination, proxy string, passes bool) {
		outcome, found := services(ledgerInShadow).ShadowConnection(askedBy(proxy), &extauthz.Request{DestinationPrincipal: destination})
		Expect([]bool{found, outcome.Allowed, outcome.Shadow}).To(HaveEach(passes))
	},
		Entry("passes to a service in shadow mode", false, orders, "", true),
		Entry("also in plain text", false, "", orders, true),
		Entry("passes anywhere when no service enforces", true, "", "", true),
		Entry("is refused to an enforced service", false, ledger, orders, false),
		Entry("is refused when it may be for one", false, "", "", false),
	)
})
