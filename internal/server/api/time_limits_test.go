package api_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/server/api"
)

var _ = Describe("the decision API, once its time has run out,", func() {
	var s *site
	BeforeEach(func() { s = newSite("authzen: {}", "") })
	runOut := func(limit *time.Duration) {
		usual := *limit
		*limit = -time.Second
		DeferCleanup(func() { *limit = usual })
	}

	It("answers what is left of a batch with errors, and keeps a question's own mistake", func() {
		batch := about("alex", "get", inShop, `"evaluations": [{}, {"action": {}}]`)
		Expect(s.call(evaluateMany, batch, as(alex)).Body).To(HavePrefix(`{"evaluations":[{"decision":true}`))
		runOut(api.MaxBatchTime)
		Expect(s.call(evaluateMany, batch, as(alex)).Body).To(MatchRegexp(
			`^{"evaluations":\[{"decision":false,"context":{"code":"policy_timeout".*"status":503.*{"decision":false,"context":{"code":"bad_question"`))
	})

	It("ends a page early, yet each page gets further and no result is lost", func() {
		runOut(api.MaxPageTime)
		var pages []string
		for token := ""; len(pages) == 0 || token != ""; {
			got := s.call(search+"subject", about("", "any", fmt.Sprintf(`"page": {"token": %q}`, token)), as(auditor), onSystem)
			Expect(got).To(HaveField("Status", http.StatusOK))
			var found struct {
				Page struct {
					NextToken string `json:"next_token"`
				}
				Results []struct{ ID string }
			}
			Expect(json.Unmarshal([]byte(got.Body), &found)).To(Succeed())
			Expect(found.Page.NextToken).NotTo(Equal(token))
			pages, token = append(pages, fmt.Sprint(found.Results)), found.Page.NextToken
		}
		// The empty one is that of a disabled user.
		Expect(pages).To(Equal([]string{"[{alex}]", "[{auditor}]", "[{blake}]", "[{gateway}]", "[]", "[{root}]"}))
	})
})
