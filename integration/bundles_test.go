//go:build neighbours

package integration_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	oci "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/crypto/bcrypt"
	"oras.land/oras-go/v2"
	"oras.land/oras-go/v2/registry/remote"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// bundledPolicy denies if its Rego and its data are of different revisions.
const bundledPolicy = `package orders

allow := {"allowed": true, "headers": {"x-revision": %[1]q}} if {
	data.limits.revision == %[1]q
	not input.parsed_path[0] in data.limits.closed
}
`

// ociRegistry is Debian's docker-registry, with a login.
type ociRegistry struct {
	*harness.Process
	lab        *harness.Lab
	address    string
	repository *remote.Repository
}

func startRegistry(lab *harness.Lab, withTLS bool) *ociRegistry {
	r := &ociRegistry{lab: lab, address: lab.FreeAddress()}
	lab.Write("registry-password", "s3cret\n")
	lab.Write("htpasswd", "ci:"+string(devca.Must(bcrypt.GenerateFromPassword([]byte("s3cret"), bcrypt.MinCost))))
	tls := map[bool]string{true: ", tls: {certificate: server.pem, key: server.key}"}[withTLS]
	lab.Write("registry.yaml", fmt.Sprintf(`{version: 0.1, log: {level: error}, storage: {filesystem: {rootdirectory: %q}},
  auth: {htpasswd: {realm: lab, path: htpasswd}}, http: {addr: %q%s}}`, lab.Path("blobs"), r.address, tls))
	r.repository = devca.Must(remote.NewRepository(r.address + "/policy"))
	r.repository.PlainHTTP = !withTLS
	r.repository.Client = &auth.Client{
		Client:     &http.Client{Transport: &http.Transport{TLSClientConfig: lab.TLS(nil)}},
		Credential: auth.StaticCredential(r.address, auth.Credential{Username: "ci", Password: "s3cret"}),
	}
	r.start()
	return r
}

func (r *ociRegistry) start() {
	command := exec.Command(r.lab.Tool("registry/docker-registry"), "serve", "registry.yaml")
	command.Dir = r.lab.Dir
	r.Process = r.lab.Start("registry", command)
	r.Await("listen", func() bool { return harness.Listening(r.address) })
}

// push does what `oras push` does.
func (r *ociRegistry) push(archive string) {
	GinkgoHelper()
	ctx := context.Background()
	layer := devca.Must(oras.PushBytes(ctx, r.repository, oci.MediaTypeImageLayerGzip, []byte(r.lab.Read(archive))))
	manifest := devca.Must(oras.PackManifest(ctx, r.repository, oras.PackManifestVersion1_0, oci.MediaTypeImageConfig, oras.PackManifestOptions{Layers: []oci.Descriptor{layer}}))
	Expect(r.repository.Tag(ctx, manifest, "prod")).To(Succeed())
}

var _ = Describe("bundles from the real opa", Label("neighbours"), func() {
	var lab *harness.Lab

	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		for _, name := range []string{"policy", "stranger"} {
			key := devca.Must(rsa.GenerateKey(rand.Reader, 2048))
			lab.Write(name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: devca.Must(x509.MarshalPKCS8PrivateKey(key))})))
			lab.Write(name+".pub", string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: devca.Must(x509.MarshalPKIXPublicKey(key.Public()))})))
		}
	})

	shell := func(line string) { lab.Output(exec.Command("sh", "-ec", "PATH=$PATH:"+lab.ToolsDir()+"; "+line)) }
	build := func(revision, flags string) string {
		lab.Write("source/.manifest", `{"roots": ["orders", "limits", "oslo"]}`)
		lab.Write("source/orders/allow.rego", fmt.Sprintf(bundledPolicy, revision))
		lab.Write("source/limits/data.yaml", fmt.Sprintf("{revision: %s, closed: [admin]}", revision))
		shell(fmt.Sprintf("opa build --bundle source --revision %[1]s -o %[1]s.tar.gz %s", revision, flags))
		return revision + ".tar.gz"
	}
	serving := func(bundle string) string {
		return `
telemetry: {decision_log: {}}
services:
  - name: orders
    policy: {bundles: [{` + bundle + `, poll_interval: 100ms}], timeout: 1m}
    routes: [{path: "/*", public: true, decision: orders/allow}]
`
	}
	revisionAt := func(keyway *harness.Keyway) func() string {
		return func() string { return keyway.Ask(harness.Request{Path: "/open"}).Upstream.Get("X-Revision") }
	}
	statusOf := func(keyway *harness.Keyway) func() string {
		return func() string { return keyway.Run("status").Stdout }
	}
	const signed, login = "--signing-key policy.key", "username: ci, password: {file: registry-password}"

	It("roll out from a real registry to two servers under load, and a bad one is refused", func() {
		registry := startRegistry(lab, true)
		registry.push(build("r1", signed))
		config := serving(`url: "oci://` + registry.address + `/policy:prod", public_key_file: policy.pub, tls: {ca_file: ca.pem}, ` + login)
		servers := []*harness.Keyway{lab.Keyway(config + "state_dir: one"), lab.Keyway(config + "state_dir: two")}

		var checks atomic.Int64
		var wrong sync.Map
		var load sync.WaitGroup
		loading, stop := context.WithCancel(context.Background())
		DeferCleanup(func() { stop(); load.Wait() })
		for _, keyway := range append(servers, servers...) {
			load.Go(func() {
				for pace := time.Tick(2 * time.Millisecond); loading.Err() == nil; <-pace {
					for path, want := range map[string]int{fmt.Sprint("/open", checks.Add(2)): 200, "/admin": 403} {
						if got := keyway.Ask(harness.Request{Path: path}); got.Status != want {
							wrong.Store(fmt.Sprint(want, got.Status, got.Reason, got.Err), true)
						}
					}
				}
			})
		}
		rollOut := func(revision string) {
			registry.push(build(revision, signed))
			for _, keyway := range servers {
				Eventually(revisionAt(keyway)).Should(Equal(revision))
				Expect(keyway.Metric("keyway_bundle_info", `revision="`+revision+`"`)).To(Equal(1.0))
				Eventually(keyway.Log).Should(ContainSubstring(`"bundle_revision":"` + revision + `"`))
				Eventually(func() harness.Result { return keyway.Run("status") }).Should(And(HaveField("Code", 0), HaveField("Stdout", ContainSubstring(`revision "`+revision+`"`))))
			}
		}
		rollOut("r2")
		rollOut("r3")

		shell(`mkdir t; tar -C t -xzf r3.tar.gz; sed -i s/admin/other/ t/data.json; tar -C t -czf tampered.tar.gz .`)
		lab.Write("other/other.rego", "package other\nallow := true")
		shell("opa build --bundle other -o undecided.tar.gz " + signed)
		for _, bad := range [][2]string{
			{"tampered.tar.gz", "data.json: digest mismatch"}, {build("unsigned", ""), "it is not signed"},
			{build("foreign", "--signing-key stranger.key"), "not that of a key in public_key_file"}, {"undecided.tar.gz", "no Rego rule defines data.orders.allow"},
		} {
			registry.push(bad[0])
			for _, keyway := range servers {
				Eventually(statusOf(keyway)).Should(MatchRegexp(`BUNDLE FAILED .*` + bad[1]))
				Expect(revisionAt(keyway)()).To(Equal("r3"))
			}
			Expect(servers[0].Run("validate")).To(And(HaveField("Code", Not(BeZero())), HaveField("Stderr", ContainSubstring(bad[1]))))
		}
		Expect(servers[0].Run("status").Code).To(Equal(1))
		Expect(servers[0].Metric("keyway_bundle_staleness_seconds")).To(BeNumerically(">", 0))
		rollOut("r4")
		Expect(servers[0].Metric("keyway_bundle_staleness_seconds")).To(BeZero())
		stop()
		load.Wait()
		for failure := range wrong.Range {
			Fail(fmt.Sprint("a check failed: ", failure))
		}
		Expect(checks.Load()).To(BeNumerically(">", 100))
		AddReportEntry("checks during the roll-outs", checks.Load())

		By("starting while the registry is down, but only with a kept copy")
		registry.Kill()
		servers[0].Stop()
		servers[0].Start()
		Expect(statusOf(servers[0])()).To(MatchRegexp(`revision "r4".*\nBUNDLE FAILED .*cannot be fetched`))
		Expect(lab.NewKeyway(config + "state_dir: three").Run("serve").Stderr).To(ContainSubstring("no earlier copy is kept"))
		registry.start()
		rollOut("r5")
		Expect(servers[0].Log()).NotTo(ContainSubstring("s3cret"))
	})

	It("come from a registry on loopback without TLS, given the right password", func() {
		registry := startRegistry(lab, false)
		registry.push(build("r1", ""))
		keyway := lab.NewKeyway(serving(`url: "oci://` + registry.address + `/policy:prod", ` + login))
		Expect(keyway.MustRun("explain", "GET", "/open")).To(ContainSubstring("x-revision: r1"))
		lab.Write("registry-password", "wrong")
		Expect(keyway.Run("validate").Stderr).To(ContainSubstring("401"))
	})

	It("come from an HTTP server or a local file, and may hold oslo rules", func() {
		writeShop(lab)
		server := httptest.NewServer(http.FileServer(http.Dir(lab.Path("published"))))
		DeferCleanup(server.Close)
		publish := func(archive string) { lab.Write("published/b.tar.gz", lab.Read(archive)) }
		lab.Write("source/oslo/data.yaml", `"orders:get": "role:reader"`)
		publish(build("r1", signed))
		var servers []*harness.Keyway
		for i, url := range []string{server.URL + "/b.tar.gz", "published/b.tar.gz", "file://" + lab.Path("published/b.tar.gz")} {
			config := strings.Replace(serving(`url: "`+url+`", public_key_file: policy.pub`), "routes: [", `routes: [{path: "/v1/{project_id}/orders/{id}", rule: "orders:get"}, `, 1)
			servers = append(servers, lab.Keyway(shopStore+shopCertificates+config+fmt.Sprint("state_dir: state", i)))
			Expect(servers[i].Ask(getOrder(lab.User("blake")))).To(beAllowedWith())
		}

		By("taking oslo's own files from an archive that tar made and opa signed")
		lab.Write("files/orders.rego", "package orders\nallow := true")
		lab.Write("files/policy.yaml", `"orders:get": "role:reader"`)
		lab.Write("files/policy.d/closed.yaml", `"orders:get": "role:member"`)
		shell("cd files; opa sign --bundle --signing-key ../policy.key .; tar -czf ../files.tar.gz .; echo '{}' >policy.d/closed.yaml; tar -czf ../tampered.tar.gz .")
		publish("files.tar.gz")
		for _, keyway := range servers {
			Eventually(func() harness.Response { return keyway.Ask(getOrder(lab.User("blake"))) }).Should(beDenied(403))
		}
		publish("tampered.tar.gz")
		for _, keyway := range servers {
			Eventually(statusOf(keyway)).Should(ContainSubstring("policy.d/closed.yaml: digest mismatch"))
			Expect(keyway.Ask(getOrder(lab.User("blake")))).To(beDenied(403))
			Expect(keyway.Ask(getOrder(lab.User("alex")))).To(beAllowedWith())
		}
	})
})
