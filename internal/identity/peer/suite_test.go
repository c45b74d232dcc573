package peer_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
)

func TestPeer(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "peer")
}

const (
	acmeIssuer = "CN=Acme CA,O=acme"
	gatewayID  = "spiffe://cluster.local/ns/istio-system/sa/gateway"
	workloadID = "spiffe://cluster.local/ns/shop/sa/cart"
)

var (
	acme     = devca.Must(devca.NewCA(devca.Named("Acme CA", "acme")))
	mesh     = devca.Must(devca.NewCA(devca.Named("Mesh CA", "mesh")))
	alex     = devca.Must(acme.Issue(devca.Named("alex", "acme")))
	admin    = devca.Must(acme.Issue(devca.Named("admin", "acme")))
	gateway  = devca.Must(mesh.Issue(devca.Workload(gatewayID)))
	workload = devca.Must(mesh.Issue(devca.Workload(workloadID)))
)

func hashOf(pair *devca.KeyPair) string { return fmt.Sprintf("Hash=%x", sha256.Sum256(pair.Cert.Raw)) }

func encoded(pair *devca.KeyPair) string { return url.PathEscape(string(pair.CertPEM())) }

// withCert is the element of an Istio gateway.
func withCert(pair *devca.KeyPair) string { return hashOf(pair) + `;Cert="` + encoded(pair) + `"` }

// withNames is the element of an Istio sidecar.
func withNames(pair *devca.KeyPair, uris ...string) string {
	return fmt.Sprintf(`%s;Subject="%s";URI=%s`, hashOf(pair), pair.Cert.Subject, strings.Join(uris, ";URI="))
}

func asJSON(element map[string]any) string {
	return string(devca.Must(json.Marshal([]any{element})))
}

func trusting(section config.Certificates) *peer.Trust {
	GinkgoHelper()
	trust, err := peer.New(section)
	Expect(err).NotTo(HaveOccurred())
	return trust
}

func file(content ...[]byte) []config.Path {
	path := filepath.Join(GinkgoT().TempDir(), "file.pem")
	Expect(os.WriteFile(path, slices.Concat(content...), 0o600)).To(Succeed())
	return []config.Path{config.Path(path)}
}

func beDenied(code *reason.Code, detail string) types.GomegaMatcher {
	return And(MatchError(code.Is, code.Name), MatchError(ContainSubstring(detail)))
}
