package api_test

import (
	"context"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
)

const evaluate, evaluateMany, search = "POST /access/v1/evaluation", "POST /access/v1/evaluations", "POST /access/v1/search/"

// about returns a question with further members.
func about(user, action string, more ...string) string {
	return fmt.Sprintf(`{"subject": {"type": "user", "id": %q}, "action": {"name": %q}, "resource": {"type": "order", "id": "1"}%s}`,
		user, action, strings.Join(append([]string{""}, more...), ", "))
}

const inShop, inBank = `"context": {"project_id": "shop"}`, `"context": {"project_id": "bank"}`

func withProperties(question, properties string) string {
	return strings.Replace(question, `"id": "1"`, `"id": "1", "properties": `+properties, 1)
}

func hungUp(r *http.Request) {
	ctx, cancel := context.WithCancel(r.Context())
	cancel()
	*r = *r.WithContext(ctx)
}

var _ = Describe("the decision API", Ordered, ContinueOnFailure, func() {
	var s *site
	BeforeAll(func() { s = newSite("authzen: {}", "") })
	ask := func(line, question string, options ...option) answer {
		return s.call(line, question, append(options, as(auditor), onSystem)...)
	}

	DescribeTable("answers", func(question, want string) {
		Expect(ask(evaluate, question)).To(answered(http.StatusOK, want))
	},
		Entry(nil, about("alex", "get", inShop), `{"decision":true}`),
		Entry(nil, withProperties(about("alex", "get"), `{"project_id": "shop"}`), `{"decision":true}`),
		Entry(nil, about("blake", "get", inBank), `false,"context":{"code":"policy_denied"`),
		Entry(nil, about("alex", "get"), "no roles without a scope"),
		Entry(nil, about("alex", "own"), `"missing":["owner"]`),
		Entry(nil, about("alex", "get", inBank), `"code":"no_roles"`),
		Entry(nil, about("alex", "put"), `"code":"unknown_action"`),
		Entry(nil, about("gone", "get"), `"code":"user_disabled"`),
		Entry(nil, strings.Replace(about("alex", "get", inShop), "user", "group", 1), `"code":"unknown_user"`),
	)

	DescribeTable("refuses a bad question", func(question, complaint string, options ...option) {
		for _, line := range []string{evaluate, evaluateMany, search + "action"} {
			Expect(ask(line, question, options...)).To(answered(http.StatusBadRequest, complaint), line)
		}
	},
		Entry(nil, about("alex", "get"), "Content-Type", header("Content-Type", "text/plain")),
		Entry(nil, about("alex", "get", inShop, inBank), "cannot be read"),
		Entry(nil, "[]", "a JSON object"),
		Entry(nil, strings.Replace(about("alex", "get"), "subject", "Subject", 1), "subject is missing"),
		Entry(nil, about("alex", "get", `"context": {"project_id": []}`), "must be a string"),
		Entry(nil, about("alex", "get", `"context": {"system_scope": "some"}`), "only value is all"),
		Entry(nil, about("alex", "get", `"context": {"project_id": "shop", "domain_id": "acme"}`), "more than one"),
		Entry(nil, about("alex", "get", `"context": {"project_id": "shop", "system_scope": "all"}`), "more than one"),
		Entry(nil, withProperties(about("alex", "get"), `{"a.b": 1, "a": {"b": 2}}`), "a.b"),
	)

	It("refuses a body that is too large, bad options, and a bad page", func() {
		Expect(ask(evaluate, about("alex", "get")+strings.Repeat(" ", 1<<20))).To(HaveField("Status", http.StatusRequestEntityTooLarge))
		Expect(ask(evaluateMany, about("alex", "get", `"options": {"evaluations_semantic": "any"}`))).To(answered(http.StatusBadRequest, "execute_all"))
		Expect(ask(search+"action", about("alex", "get", `"page": {"limit": -1}`))).To(answered(http.StatusBadRequest, "page.limit"))
	})

	It("lets a user ask about itself, an admin about its project, and neither about more", func() {
		Expect(s.call(evaluate, about("alex", "get", inShop), as(alex))).To(answered(http.StatusOK, `{"decision":true}`))
		Expect(s.call(evaluate, about("alex", "get", inBank), as(blake))).To(answered(http.StatusOK, `"decision":false`))
		for _, line := range []string{evaluate, search + "action", search + "subject"} {
			Expect(s.call(line, about("alex", "get", inShop), as(blake))).To(refused(reason.PolicyDenied), line)
		}
		batch := about("alex", "get", inBank, `"evaluations": [{}, {`+inShop+`}]`)
		Expect(s.call(evaluateMany, batch, as(blake))).To(refused(reason.PolicyDenied))
		Expect(ask(evaluateMany, batch).Body).To(MatchRegexp(`"decision":false.*"decision":true`))
	})

	It("tells an asker who has no credential, or names a bad scope, just that", func() {
		Expect(s.call(evaluate, about("alex", "get"))).To(refused(reason.NoCredentials))
		Expect(s.call(evaluate, about("alex", "get", `"context": {"project_id": "bank", "domain_id": "acme"}`), as(blake))).To(answered(http.StatusBadRequest, "more than one"))
	})

	It("ends a page at its limit", func() {
		Expect(ask(search+"subject", about("", "any"))).To(answered(http.StatusOK, `"count":5`))
		Expect(ask(search+"subject", about("", "any", `"page": {"limit": 1}`))).To(answered(http.StatusOK, `"count":1`))
	})

	It("tells such an admin nothing of which users exist", func() {
		known := s.call(evaluate, about("alex", "get", inBank), as(blake)).Body
		Expect(s.call(evaluate, about("nobody", "get", inBank), as(blake)).Body).To(Equal(known))
		Expect(s.call(evaluate, about("gone", "get", inBank), as(blake)).Body).To(Equal(known))
	})

	It("finds those whom it would allow, and stops for a client that has gone", func() {
		Expect(ask(search+"subject", about("", "get", inShop))).To(answered(http.StatusOK, `"results":[{"type":"user","id":"alex"}]`))
		Expect(ask(search+"resource", about("alex", "get", inShop))).To(answered(http.StatusOK, "lists nothing"))
		Expect(ask(search+"subject", about("", "put", inShop), hungUp)).To(HaveField("Status", http.StatusServiceUnavailable))
		Expect(ask(evaluateMany, about("alex", "put", `"evaluations": [{}]`), hungUp)).To(HaveField("Status", http.StatusServiceUnavailable))
	})
})

var _ = Describe("the decision API with Rego", Ordered, ContinueOnFailure, func() {
	var s *site
	BeforeAll(func() {
		s = newSite("authzen: {decision: orders/allow}", "", "orders.rego", `package orders
allow if input.action.name in {"get", "put"}
allow := false if input.action.name == "put"
resources := [
	{"type": "order", "id": "in-bank", "properties": {"project_id": "bank"}},
	{"type": "order", "id": "in-shop", "properties": {"project_id": object.get(input, ["context", "second"], "shop")}},
]
actions := input.context.actions`)
	})

	It("leaves out of a search what the asker may not ask about", func() {
		s.write(directory.Operator, directory.Assignment{RoleID: "reader", UserID: "alex", Scope: directory.Scope{ProjectID: "bank"}})
		found := s.call(search+"resource", withProperties(about("alex", "get"), `{"project_id": "bank"}`), as(blake))
		Expect(found.Body).To(And(ContainSubstring("in-bank"), Not(ContainSubstring("in-shop"))))
	})

	It("does not search among resources that it cannot read", func() {
		Expect(s.call(search+"resource", about("alex", "get", `"context": {"second": []}`), as(alex))).To(answered(http.StatusBadRequest, "must be a string"))
		twice := withProperties(about("gone", "get"), `{"a.b": 1, "a": {"b": 2}}`)
		Expect(s.call(search+"resource", twice, as(root), onSystem)).To(answered(http.StatusBadRequest, "twice"))
	})

	It("answers with an error, and not with an empty page, if a result has no JSON form", func() {
		odd := newSite("authzen: {decision: orders/allow}", "", "orders.rego", `package orders
allow := true
resources := [{"type": "order", "id": "1", "properties": {"share": to_number(".5")}}]`)
		Expect(odd.call(search+"resource", about("alex", "get"), as(alex))).To(HaveField("Status", http.StatusServiceUnavailable))
	})

	It("says that a policy lists no actions", func() {
		bare := newSite("authzen: {decision: orders/allow}", "", "orders.rego", "package orders\nallow := true", "orders.yaml", "{}")
		Expect(bare.call(search+"action", about("alex", ""), as(alex))).To(answered(http.StatusOK, "lists nothing"))
	})

	It("answers a failure of the policy with an error, and not with a denial or fewer results", func() {
		Expect(s.call(evaluate, about("alex", "put"), as(alex))).To(refused(reason.PolicyError))
		for _, actions := range []string{`["get", "put"]`, `[1]`} {
			Expect(s.call(search+"action", about("alex", "", `"context": {"actions": `+actions+`}`), as(alex))).To(refused(reason.PolicyError), actions)
		}
	})
})

var _ = Describe("signed messages", Ordered, ContinueOnFailure, func() {
	const verify, revoked = "POST /v3/messages/verify", "GET /v3/auth/tokens/OS-PKI/revoked"
	var s *site
	BeforeAll(func() { s = newSite("", "signed: {ca_files: ca.pem}") })
	spec := devca.Named("alex", "acme")
	spec.Edit = func(c *x509.Certificate) { c.ExtKeyUsage = nil }
	signer := devca.Must(ca.Issue(spec))
	der := devca.Must(cms.Key{Chain: []*x509.Certificate{signer.Cert}, Private: signer.Key}.SignMessage([]byte("hello"), false))
	message := `{"message": "` + base64.StdEncoding.EncodeToString(der) + `", `

	It("are judged for a service or an admin alone, without the detail of a refusal", func() {
		Expect(s.call(verify, message+`"domain_id": "acme"}`, as(root), onSystem)).To(answered(http.StatusOK, `"valid":true`))
		Expect(s.call(verify, message+`"domain_id": "other"}`, as(root), onSystem).Body).To(
			MatchJSON(`{"valid": false, "reason": "signer_not_entitled", "entitlement_checked": true}`))
		Expect(s.call(verify, message+`"domain_id": "acme"}`, as(auditor), onSystem)).To(refused(reason.PolicyDenied))
		Expect(s.call(revoked, "", as(auditor), onSystem)).To(refused(reason.PolicyDenied))
		Expect(s.call(revoked, "", as(root), onSystem).Body).To(MatchJSON(`{"revoked": []}`))
		Expect(s.call("GET /v3/OS-SIMPLE-CERT/ca", "").Body).To(BeEquivalentTo(ca.CertPEM()))
		Expect(s.call("GET /v3/OS-SIMPLE-CERT/certificates", "")).To(HaveField("Status", http.StatusNotFound))
	})

	It("get 503, as do the certificates and the list, while those cannot be fetched", func() {
		server := httptest.NewServer(http.NotFoundHandler())
		DeferCleanup(server.Close)
		cutOff := newSite("", fmt.Sprintf("signed: {ca_url: %q, revocations: {url: %[1]q}}", server.URL))
		for _, line := range []string{verify, revoked, "GET /v3/OS-SIMPLE-CERT/ca", "GET /v3/OS-SIMPLE-CERT/certificates"} {
			Expect(cutOff.call(line, message+`"domain_id": "acme"}`, as(root), onSystem)).To(refused(reason.SigningDataStale), line)
		}
	})

	DescribeTable("are not judged for a question with", func(question string, status int, complaint string) {
		Expect(s.call(verify, question, as(root), onSystem)).To(answered(status, complaint))
	},
		Entry("a misspelt key", message+`"domain_id": "acme", "rules": "r"}`, 400, "unknown field"),
		Entry("no message", `{"domain_id": "acme"}`, 400, "has no"),
		Entry("no scope", message+`"system": false}`, 400, "exactly one scope"),
		Entry("too many bytes", message+`"domain_id": "acme"}`+strings.Repeat(" ", 4<<20), 413, "is over"),
	)
})

var _ = It("writes a mapping that is sound and nobody else's, and logs who did", func() {
	s := newSite("", "")
	const path = " /v3/OS-FEDERATION/mappings/new"
	body := string(devca.Must(json.Marshal(map[string]any{"mapping": map[string]any{"rules": mappingTo("", `"id": "{0}"`).Rules}})))
	call := func(method, body string) answer { return s.call(method+path, body, as(root), onSystem) }

	Expect(call("PUT", `{"mapping": {"rules": [{}]}}`)).To(answered(http.StatusBadRequest, "Invalid input"))
	Expect(call("PATCH", body)).To(HaveField("Status", http.StatusNotFound))
	Expect(call("PUT", body)).To(And(HaveField("Status", http.StatusCreated), HaveField("Log", ContainSubstring("by_user_id=root"))))
	Expect(call("PUT", body)).To(HaveField("Status", http.StatusConflict))
	Expect(call("GET", "")).To(answered(http.StatusOK, "SSL_CLIENT_S_DN_CN"))
	Expect(call("DELETE", "")).To(HaveField("Status", http.StatusNoContent))
	Expect(call("GET", "")).To(HaveField("Status", http.StatusNotFound))

	s.write(directory.Keystone, mappingTo("new", `"id": "{0}"`))
	Expect(call("PATCH", body)).To(HaveField("Status", http.StatusConflict))
	Expect(call("DELETE", "")).To(HaveField("Status", http.StatusConflict))
})
