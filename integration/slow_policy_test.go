package integration_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

// waitingPolicy allows whatever a server at the URL answers, which it tells what is asked.
func waitingPolicy(url, asked string) string {
	return fmt.Sprintf(`package slow
resources := [{"type": "record", "id": id} | some id in ["5s", "a", "b"]]
allow if http.send({"method": "GET", "url": concat("/", [%q, %s]), "timeout": "2m"}).status_code == 200
`, url, asked)
}

const waitingSettings = "policy: {rego: [slow.rego], allow_network: [127.0.0.1], timeout: 2m}"

var _ = It("the decision API gives a batch 10 seconds, and a page 5", func() {
	// A record's id says how long the question about it takes.
	slow := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		takes, _ := time.ParseDuration(strings.TrimPrefix(r.URL.Path, "/"))
		<-time.After(takes)
	}))
	DeferCleanup(slow.Close)
	d := newDecisionAPI("users: []")
	d.Write("slow.rego", waitingPolicy(slow.URL, "input.resource.id"))
	d.start("{decision: slow/allow}", waitingSettings)
	Expect(d.keyway.Log()).NotTo(ContainSubstring("denies every request"), "the service needs no routes")
	alex, get, asker := subjectIs("alex"), actionIs("get"), d.User("app")

	batch := make(chan harness.Response, 1)
	go func() {
		defer GinkgoRecover()
		batch <- d.askWith(asker, "evaluations", objectOf(alex, get, batchOf(recordIs("a"), recordIs("10s"), recordIs("b"))))
	}()

	first := d.askWith(asker, "search/resource", objectOf(alex, get, anyRecord))
	Expect(resultsIn(first)).To(Equal([]string{"record/5s"}))
	Expect(resultsIn(d.askWith(asker, "search/resource", objectOf(alex, get, anyRecord, pageOf(0, *answerIn(first).Page.NextToken))))).To(Equal([]string{"record/a", "record/b"}))

	answer := <-batch
	Expect(decisionsIn(answer)).To(Equal([]bool{true, true, false}))
	Expect(answerIn(answer).Evaluations[2].Context).To(And(HaveField("Code", "policy_timeout"), HaveField("Error.Status", http.StatusServiceUnavailable)))
})

var _ = It("the console holds up no check while it makes a page, and makes one page at a time", func() {
	arrived, release := make(chan struct{}, 16), make(chan struct{})
	slow := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/held" {
			arrived <- struct{}{}
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
	}))
	DeferCleanup(slow.Close)
	lab := harness.New(GinkgoT())
	lab.Write("slow.rego", waitingPolicy(slow.URL, "input.parsed_path[0]"))
	keyway := consoleServer(lab)
	keyway.Configure(consoleConfig + `  - {name: slow, hosts: [slow], ` + waitingSettings + `, routes: [{path: "/*", public: true, decision: slow/allow}]}`)
	keyway.Start()
	auditor, alex, pages := lab.User("auditor"), lab.User("alex"), make(chan harness.Response, 2)
	for range cap(pages) {
		go func() {
			defer GinkgoRecover()
			pages <- lab.Send(keyway.API, harness.Request{As: auditor, Path: "/console/explain?service=slow&target=/held"})
		}()
	}
	Eventually(arrived, harness.Patience).Should(Receive())

	Expect(keyway.Ask(harness.Request{As: alex, Path: "/v1/shop/orders/7"})).To(beAllowedWith())
	Expect(keyway.Ask(harness.Request{As: alex, Path: "/v1/bank/orders/7"})).To(beDenied(http.StatusUnauthorized))
	Expect(keyway.Ask(harness.Request{Host: "slow", Path: "/free"})).To(beAllowedWith())
	Consistently(arrived).ShouldNot(Receive(), "the second page waits its turn")
	Expect(pages).To(BeEmpty())

	close(release)
	for range cap(pages) {
		Expect(<-pages).To(And(HaveField("Status", http.StatusOK), HaveField("Body", ContainSubstring("Allowed"))))
	}
})
