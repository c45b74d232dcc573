package signed_test

import (
	"context"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/signed"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/policy"
)

func TestSigned(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(time.Minute)
	RunSpecs(t, "signed")
}

// east signs for its domain, west for its own through a group, and root for the system.
const regions = `
domains:  [{id: east, name: East}, {id: west, name: West}, {id: ops, name: ops}]
projects: [{id: shop, name: Shop, domain_id: east}, {id: bank, name: Bank, domain_id: west}, {id: shut, name: shut, domain_id: east, enabled: false}]
users:
  - {id: erin, name: Erin, domain_id: east}
  - {id: gone, name: gone, domain_id: east, enabled: false}
  - {id: wes, name: Wes, domain_id: west}
  - {id: east-signer, name: east, domain_id: ops}
  - {id: root-signer, name: root, domain_id: ops}
  - {id: clerk, name: clerk, domain_id: ops}
groups: [{id: west-signers, name: west-signers, domain_id: ops}]
roles:  [{id: signer, name: signer}, {id: reader, name: reader}]
assignments:
  - {role: signer, user: east-signer, domain: east}
  - {role: reader, user: east-signer, domain: west}
  - {role: signer, group: west-signers, domain: west}
  - {role: signer, user: root-signer, system: all}
  - {role: signer, user: clerk, project: shop}
mappings:
  - id: signers
    rules:
      - remote: [{type: SSL_CLIENT_S_DN_CN, any_one_of: [west]}]
        local:  [{user: {name: west}}, {group: {id: west-signers}}]
      - remote: [{type: SSL_CLIENT_S_DN_CN}]
        local:  [{user: {name: "{0}", domain: {id: ops}, type: local}}]
identity_providers: [{issuer: "CN=Token CA,O=ops", protocols: {x509: signers}}]
`

var (
	ca = devca.Must(devca.NewCA(devca.Named("Token CA", "ops")))

	east, west, root, central = signerNamed("east"), signerNamed("west"), signerNamed("root"), signerNamed("central")
	dir                       = directoryOf(regions)
)

func signerNamed(name string) *devca.KeyPair {
	spec := devca.Named(name, "ops")
	spec.Edit = func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageEmailProtection} }
	return devca.Must(ca.Issue(spec))
}

func directoryOf(text string) *directory.Snapshot {
	return devca.Must(directory.Empty().With(devca.Must(directory.Parse("directory.yaml", []byte(text)))))
}

func keyOf(pair *devca.KeyPair) cms.Key {
	return cms.Key{Chain: []*x509.Certificate{pair.Cert}, Private: pair.Key}
}

const farOff = `"2098-01-01T00:00:00Z"`

// v3 returns a token body with further members, such as its scope.
func v3(userID string, members ...string) string {
	return fmt.Sprintf(`{"token": {"methods": ["password"], "issued_at": "2020-01-01T00:00:00.000000Z", "expires_at": %s, "user": {"id": %q}%s}}`,
		farOff, userID, strings.Join(append([]string{""}, members...), ", "))
}

func onProject(id string) string { return fmt.Sprintf(`"project": {"id": %q}`, id) }

func withRole(name string) string {
	return fmt.Sprintf(`"roles": [{"name": "member"}, {"name": %q}]`, name)
}

var erinInShop = v3("erin", onProject("shop"), withRole("reader"))

func der(by *devca.KeyPair, body string) []byte { return devca.Must(keyOf(by).SignBare([]byte(body))) }

func pki(by *devca.KeyPair, body string) string { return cms.PKI(der(by, body)) }

// site is a folder with a configuration, and the verifiers that a server would make of it.
type site struct {
	folder   string
	verifier *signed.Verifier
	tokens   *token.Verifier
}

func newSite() *site {
	s := &site{folder: GinkgoT().TempDir()}
	s.write("ca.pem", ca.CertPEM())
	s.write("signers.pem", devca.Bundle(east, west, root, central))
	return s
}

func (s *site) write(name string, text []byte) {
	GinkgoHelper()
	path := filepath.Join(s.folder, name)
	Expect(os.WriteFile(path+".new", text, 0o600)).To(Succeed())
	Expect(os.Rename(path+".new", path)).To(Succeed())
}

const (
	trusted    = `certificates: {trusted_issuers: ["CN=Token CA,O=ops"]}` + "\n"
	fromFiles  = "ca_files: ca.pem, signer_files: signers.pem"
	centralToo = fromFiles + `, trusted_for_all: "CN=central, O=ops"`
)

// open loads a configuration of the keys of a signed section and, by default, trusted.
func (s *site) open(section string, rest ...string) error {
	if rest == nil {
		rest = []string{trusted}
	}
	s.write("keyway.yaml", []byte("signed: {"+section+"}\nservices: [{name: any, authenticate_only: true}]\n"+strings.Join(rest, "\n")))
	settings, err := config.Load(filepath.Join(s.folder, "keyway.yaml"))
	if err != nil {
		return err
	}
	rules := signed.NewRules(settings, devca.Must(peer.New(settings.Certificates)), devca.Must(policy.LoadAPIRules(settings.API)))
	if s.verifier, err = signed.New(settings.Signed, rules); err != nil {
		return err
	}
	s.tokens, err = token.New(settings, s.verifier)
	return err
}

func (s *site) mustOpen(section string, rest ...string) *site {
	GinkgoHelper()
	Expect(s.open(section, rest...)).To(Succeed())
	return s
}

// holder asks as a check does, through the cache of tokens.
func (s *site) holder(text string) (*extauthz.Identity, error) {
	return s.holderAt(text, dir, time.Now())
}

func (s *site) holderAt(text string, in *directory.Snapshot, now time.Time) (*extauthz.Identity, error) {
	valid, err := s.tokens.Inspect(context.Background(), text, nil, in, now)
	return valid.Identity, err
}

func (s *site) refusal(text string) error {
	_, err := s.holder(text)
	return err
}

func beRefused(code *reason.Code, details ...string) OmegaMatcher {
	matchers := []OmegaMatcher{HaveOccurred(), WithTransform(func(err error) string { return reason.Of(err).Code.Name }, Equal(code.Name))}
	for _, detail := range details {
		matchers = append(matchers, MatchError(ContainSubstring(detail)))
	}
	return And(matchers...)
}
