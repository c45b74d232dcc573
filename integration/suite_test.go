// Package integration_test runs the built keyway against real Envoy, Redis and
// Keystone. Slow specs sit behind the build tags openstack, long, neighbours,
// deploy and istio, each with a Ginkgo label and a make target of the same name.
package integration_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/integration/harness"
)

func TestIntegration(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(harness.Patience)
	SetDefaultEventuallyPollingInterval(20 * time.Millisecond)
	RunSpecs(t, "integration")
}

// suiteLab lasts for the whole run, for servers too slow to start twice.
var suiteLab *harness.Lab

var _ = BeforeSuite(func() {
	suiteLab = harness.New(GinkgoT())
	suiteLab.Binary()
})

var _ = JustAfterEach(func() {
	if CurrentSpecReport().Failed() {
		fmt.Fprint(GinkgoWriter, harness.Logs())
	}
})

// beAllowedWith matches a harness.Response that reached the echo backend with
// exactly one copy of each header, given as name and value in turn.
func beAllowedWith(namesAndValues ...string) types.GomegaMatcher {
	matchers := []types.GomegaMatcher{HaveField("Status", http.StatusOK), HaveField("Upstream", Not(BeNil()))}
	for i := 0; i < len(namesAndValues); i += 2 {
		name := http.CanonicalHeaderKey(namesAndValues[i])
		matchers = append(matchers, HaveField("Upstream", HaveKeyWithValue(name, []string{namesAndValues[i+1]})))
	}
	return And(matchers...)
}

// beDenied matches a harness.Response that keyway refused with this status and Keystone's error body.
func beDenied(status int) types.GomegaMatcher {
	return And(
		HaveField("Status", status),
		HaveField("Upstream", BeNil()),
		HaveField("Body", MatchRegexp(`^\{"error": ?\{"code": ?%d,`, status)),
	)
}

// beDeniedFor is beDenied for a response from Keyway.Ask or Envoy.Traced, which know the reason code.
func beDeniedFor(status int, reason string) types.GomegaMatcher {
	return And(beDenied(status), HaveField("Reason", reason))
}

func decodeJSON[T any](text string) T {
	GinkgoHelper()
	var value T
	Expect(json.Unmarshal([]byte(text), &value)).To(Succeed(), text)
	return value
}
