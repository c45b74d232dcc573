//go:build neighbours

package integration_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
)

// SPIRE looks at its CA every 10 seconds, and replaces it in the last sixth of its life.
// With this ca_ttl it does so after 50 and 80 seconds, each time with 9 to spare.
const spireConfig = `
server {
  bind_address = "127.0.0.1"
  bind_port = %s
  socket_path = %q
  trust_domain = "prod.example"
  data_dir = "spire"
  ca_ttl = "59s"
  default_x509_svid_ttl = "30s"
}
plugins {
  DataStore "sql" { plugin_data { database_type = "sqlite3", connection_string = "spire/store.sqlite3" } }
  KeyManager "memory" { plugin_data {} }
}
`

var _ = Describe("SPIRE, set up as the manual says", Label("neighbours"), func() {
	It("rotates its CA twice under load, and no request is refused", func() {
		lab := harness.New(GinkgoT())
		recipe := func(language string) []string {
			return codeBlocks("docs/guides/certificates.md", "SPIFFE at the edge", language)
		}
		binary, socket := lab.Tool("spire/spire-server"), lab.Path("spire.sock")
		spire := lab.Start("spire", exec.Command(binary, "run", "-config", lab.Write("spire.conf", fmt.Sprintf(spireConfig, harness.Port(lab.FreeAddress()), socket))))
		spire.Await("serve", func() bool { return lab.Exec(exec.Command(binary, "healthcheck", "-socketPath", socket)).Code == 0 })

		writeBundle := func() {
			command := exec.Command("sh", "-c", strings.Replace(recipe("sh")[0], " >", " -socketPath "+socket+" >", 1))
			command.Env = append(os.Environ(), "PATH="+filepath.Dir(binary)+string(os.PathListSeparator)+os.Getenv("PATH"))
			lab.Output(command)
		}
		var svid atomic.Pointer[devca.KeyPair]
		renew := func() {
			lab.Output(exec.Command(binary, "x509", "mint", "-socketPath", socket, "-spiffeID", "spiffe://prod.example/shop/cart", "-write", lab.Path("svid")))
			chain, key, err := config.ReadKeyPair(config.Path(lab.Path("svid/svid.pem")), config.Path(lab.Path("svid/key.pem")))
			Expect(err).NotTo(HaveOccurred())
			svid.Store(&devca.KeyPair{Cert: chain[0], Key: key})
		}
		Expect(os.Mkdir(lab.Path("svid"), 0o700)).To(Succeed())
		writeBundle()

		yaml := recipe("yaml")
		writeShop(lab)
		lab.Write("spiffe.yaml", yaml[1])
		keyway := lab.Keyway("store: {files: [directory.yaml, spiffe.yaml]}\n" + shopServices +
			strings.Replace(yaml[0], "trusted_issuers: [", "ca_files: [ca.pem]\n  trusted_issuers: [\""+harness.Issuer+`", `, 1))
		secret := lab.Write("bundle-sds.yaml", strings.Replace(yaml[3], "/etc/spire", lab.Dir, 1))
		envoy := lab.Edge(keyway, harness.Patch(harness.Manager, yaml[2]), harness.Patch(harness.Authz, "grpc_service: {timeout: 60s}"),
			harness.Patch(harness.DownstreamTLS, `common_tls_context: {validation_context: null,
  validation_context_sds_secret_config: {name: bundle, sds_config: {path_config_source: {path: `+secret+`}}}}`),
			harness.Patch(harness.Bootstrap, "node: {id: edge, cluster: edge}"))
		renew()

		var allowed sync.Map // by the name of the CA
		var load sync.WaitGroup
		loading, stop := context.WithCancel(context.Background())
		defer load.Wait()
		defer stop()
		for range 4 {
			load.Go(func() {
				defer GinkgoRecover()
				for pace := time.Tick(20 * time.Millisecond); loading.Err() == nil; <-pace {
					client := svid.Load()
					Expect(envoy.Do(getOrder(client))).To(beAllowedWith("X-User-Id", "alex"))
					allowed.Store(client.Cert.Issuer.String(), true)
				}
			})
		}
		Eventually(func() (names int) {
			writeBundle()
			renew()
			for range allowed.Range {
				names++
			}
			return names
		}).WithTimeout(3 * time.Minute).WithPolling(time.Second).Should(Equal(3))
		Expect(keyway.Ask(getOrder(lab.User("blake")))).To(beAllowedWith("X-User-Id", "blake"))
		Expect(keyway.Ask(getOrder(devca.Must(lab.NewCA("", "SPIFFE").Issue(devca.Workload("spiffe://prod.example/shop/cart")))))).
			To(beDeniedFor(http.StatusUnauthorized, "untrusted_issuer"))
	})
})
