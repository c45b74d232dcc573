//go:build neighbours

package integration_test

import (
	"net/http"
	"os"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var _ = Describe("HAProxy in front of Envoy, set up as the manual says", Label("neighbours"), func() {
	It("forwards its client's certificate, and nobody else can", func() {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		recipe := func(language string) string {
			return codeBlocks("docs/guides/certificates.md", "Behind a load balancer", language)[0]
		}
		keyway := lab.Keyway(shopStore + shopServices + strings.Replace(recipe("yaml"), "10.0.0.0/24", "127.0.0.2", 1))
		envoy := lab.Edge(keyway, harness.Patch(harness.FilterChain, "transport_socket: null"))

		front := lab.FreeAddress()
		lab.Write("server-and-key.pem", lab.Read("server.pem")+lab.Read("server.key"))
		command := exec.Command(lab.Tool("haproxy/haproxy"), "-db", "-f", lab.Write("haproxy.cfg",
			"global\n maxconn 100\ndefaults\n mode http\n timeout connect 1m\n timeout client 1m\n timeout server 1m\n"+
				strings.Replace(recipe("haproxy"), ":443", front, 1)+"backend envoy\n server envoy "+envoy.Address+" source 127.0.0.2\n"))
		command.Env = append(os.Environ(), "LD_LIBRARY_PATH="+lab.Tool("haproxy/lib"))
		lab.Start("haproxy", command).Await("listen", func() bool { return harness.Listening(front) })

		alex := lab.Send(front, getOrder(lab.User("alex")))
		Expect(alex).To(beAllowedWith("X-User-Id", "alex"))
		copied := "Client-Cert: " + alex.Upstream.Get("Client-Cert")
		Expect(copied).To(HavePrefix("Client-Cert: :MII"))

		Expect(lab.Send(front, getOrder(lab.User("blake"), copied))).To(beAllowedWith("X-User-Id", "blake"))
		Expect(lab.Send(front, getOrder(nil, copied))).To(beDenied(http.StatusUnauthorized))
		Expect(envoy.Do(getOrder(nil, copied))).To(beDenied(http.StatusUnauthorized))
	})
})
