package integration_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync/atomic"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// twoDomains answers as a Keystone in which each of the domains acme and corp has a user alex and a
// group staff, all readers of the project shop. Real Keystones are in the suite with the tag openstack.
type twoDomains struct {
	corpIsDown, hasLeft atomic.Bool
	validations         atomic.Int32
}

func (k *twoDomains) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name, domain, list := path.Base(r.URL.Path), r.URL.Query().Get("domain_id"), ""
	switch {
	case r.Method == http.MethodPost:
		w.Header().Set("X-Subject-Token", "own")
		w.WriteHeader(http.StatusCreated)
	case name == "tokens":
		k.validations.Add(1)
		fmt.Fprintf(w, `{"token": {"user": {"id": %q, "name": "alex", "domain": {"id": "d", "name": "d"}}, "expires_at": "2999-01-01T00:00:00Z"}}`, r.Header.Get("X-Subject-Token"))
		return
	case name == "domains":
		list = `{"id": "acme", "name": "acme"}, {"id": "corp", "name": "corp"}`
	case name == "projects":
		list = `{"id": "shop", "name": "shop", "domain_id": "acme"}`
	case name == "roles" && domain == "":
		list = `{"id": "reader", "name": "reader"}`
	case name == "users" && domain == "corp" && k.corpIsDown.Load():
		w.WriteHeader(http.StatusInternalServerError)
	case name == "users" && domain != "":
		list = fmt.Sprintf(`{"id": "%s-alex", "name": "alex", "domain_id": %[1]q, "enabled": %t}`, domain, domain == "acme" || !k.hasLeft.Load())
	case name == "groups":
		list = fmt.Sprintf(`{"id": "%s-staff", "name": "%[1]s-staff", "domain_id": %[1]q}`, domain)
	case name == "role_assignments":
		for _, actor := range []string{`"user": {"id": "acme-alex"}`, `"user": {"id": "corp-alex"}`, `"group": {"id": "acme-staff"}`, `"group": {"id": "corp-staff"}`} {
			list += `,{"role": {"id": "reader"}, "scope": {"project": {"id": "shop"}}, ` + actor + "}"
		}
	}
	fmt.Fprintf(w, `{%q: [%s]}`, name, strings.TrimPrefix(list, ","))
}

const besideTwoDomains = `
users: [{id: local, name: local, domain_id: corp}]
assignments: [{role: reader, user: local, project: shop}]
mappings:
  - id: by-name
    rules:
      - local:  [{user: {name: guest}, group: {id: "{0}-staff"}}]
        remote: [{type: SSL_CLIENT_S_DN_O}, {type: SSL_CLIENT_S_DN_CN, any_one_of: [guest]}]
      - local:  [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}]`

var _ = DescribeTableSubtree("the copy of a Keystone", func(storeOf func(*harness.Lab) string) {
	var (
		lab      *harness.Lab
		keyway   *harness.Keyway
		keystone *twoDomains
		limit    func(maxAge time.Duration)
	)
	BeforeEach(func() {
		lab, keystone = harness.New(GinkgoT()), new(twoDomains)
		served := httptest.NewServer(keystone)
		DeferCleanup(served.Close)
		keyway = lab.NewKeyway("")
		config := storeOf(lab) + "\n" + shopCertificates + strings.ReplaceAll(`
services: [{name: s, authenticate_only: true}]
tokens: {keystone: {LOGIN, cache_time: 1h, timeout: 1m}}
keystone: {LOGIN, max_age: %s}`, "LOGIN", fmt.Sprintf("url: %q, username: u, password: p", served.URL))
		limit = func(maxAge time.Duration) { keyway.Configure(fmt.Sprintf(config, maxAge)) }
		limit(time.Hour)
		keyway.MustRun("keystone", "sync")
		keyway.MustRun("directory", "apply", lab.Write("local.yaml", besideTwoDomains))
	})
	as := func(name, domain string) int {
		return keyway.Ask(getOrder(lab.Issue(devca.Named(name, domain)))).Status
	}
	withToken := func(token string) int {
		return keyway.Ask(harness.Request{Path: "/", Headers: []string{"X-Auth-Token: " + token}}).Status
	}

	It("gives 503 past max_age, domain by domain, only to those who rest on it", func() {
		keyway.Start()
		Expect([]int{as("alex", "corp"), as("guest", "corp")}).To(HaveEach(http.StatusOK))
		Expect(keyway.MustRun("status")).To(MatchRegexp(`keystone +confirmed \w+ ago \(max_age 1h0m0s\)`))
		history := keyway.MustRun("directory", "history")

		keystone.corpIsDown.Store(true)
		limit(3 * time.Second)
		Eventually(func(g Gomega) {
			g.Expect(keyway.Run("keystone", "sync").Code).To(Equal(2))
			g.Expect([]int{as("alex", "corp"), as("guest", "corp")}).To(HaveEach(http.StatusServiceUnavailable))
			g.Expect([]int{as("alex", "acme"), as("guest", "acme"), as("local", "corp"), withToken("corp-alex")}).To(HaveEach(http.StatusOK))
		}).WithPolling(300 * time.Millisecond).Should(Succeed())
		Expect(keyway.Run("status")).To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring(`domain "corp": STALE`))))
		Expect(keyway.Metric("keyway_keystone_copy_age_seconds", `domain="corp"`)).To(BeNumerically(">", keyway.Metric("keyway_keystone_max_age_seconds")))
		lab.WritePair("alex", lab.Issue(devca.Named("alex", "corp")))
		Expect(keyway.Run("explain", "--cert", "alex.pem", "GET", "/").Stdout).To(And(ContainSubstring("keystone_copy_stale"), ContainSubstring("last confirmed it at")))

		keystone.corpIsDown.Store(false)
		Eventually(func() int {
			keyway.MustRun("keystone", "sync")
			return as("alex", "corp")
		}).Should(Equal(http.StatusOK))
		Expect(keyway.MustRun("directory", "history")).To(Equal(history))
	})

	It("has a server validate again just the tokens of a user whom a run finds changed", func() {
		keyway.Start()
		Expect([]int{withToken("acme-alex"), withToken("corp-alex")}).To(HaveEach(http.StatusOK))
		keystone.hasLeft.Store(true)
		keyway.MustRun("keystone", "sync")
		Eventually(func() int32 {
			withToken("corp-alex")
			return keystone.validations.Load()
		}).Should(BeEquivalentTo(3))
		Expect([]int{withToken("acme-alex"), withToken("corp-alex")}).To(HaveEach(http.StatusOK))
		Expect(keystone.validations.Load()).To(BeEquivalentTo(3))
	})
},
	Entry("in the embedded store", func(*harness.Lab) string { return "" }),
	Entry("in Redis", func(lab *harness.Lab) string { return fmt.Sprintf("store: {url: %q}", lab.Redis().URL) }),
)
