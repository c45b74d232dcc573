//go:build openstack

package integration_test

import (
	"net/http"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var theKeystone *harness.Keystone

// sharedKeystone returns the suite's one Keystone, up, and a new Lab with its
// CA. Specs keep apart in it by giving their records names of their own.
func sharedKeystone() (*harness.Keystone, *harness.Lab) {
	GinkgoHelper()
	if theKeystone == nil {
		theKeystone = suiteLab.Keystone()
	}
	theKeystone.Start()
	return theKeystone, theKeystone.NewLab(GinkgoT())
}

var _ = Describe("the Keystone that the other specs compare with", Label("openstack"), func() {
	It("takes a certificate in place of a token, and issues tokens bound to one", func() {
		keystone, lab := sharedKeystone()
		project := keystone.Project("harness")
		user := keystone.User("harness", project, "member")

		issued := keystone.Do(harness.Request{
			As: keystone.Certificate(keystone.OAuth2CA, "harness"), Method: "POST", Path: "/v3/OS-OAUTH2/token",
			Headers: []string{"Content-Type: application/x-www-form-urlencoded"}, Body: "grant_type=client_credentials&client_id=" + user,
		})
		Expect(issued.Status).To(Equal(http.StatusOK), issued.Body)

		show := harness.Request{Path: "/v3/projects/" + project, Headers: []string{"X-Project-Id: " + project}}
		Expect(keystone.Do(show).Status).To(Equal(http.StatusUnauthorized))
		show.As = keystone.Certificate(lab.CA, "harness")
		Expect(keystone.Do(show).Status).To(Equal(http.StatusOK))

		keystone.Stop()
		Expect(keystone.Do(show).Err).To(HaveOccurred())
		keystone.Start()
		Expect(keystone.Do(show).Status).To(Equal(http.StatusOK))
	})
})
