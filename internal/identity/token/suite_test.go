package token_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/token"
)

func TestToken(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(time.Minute)
	RunSpecs(t, "token")
}

const ownSection = `
listen: {api: "127.0.0.1:0"}
api: {url: "https://keyway.test", proxy_addresses: [127.0.0.1]}
`

var (
	start = time.Unix(1_800_000_000, 0)
	ca    = devca.Must(devca.NewCA(devca.Named("Acme CA", "acme")))
	alex  = certificateOf("alex")
	blake = certificateOf("blake")
)

func certificateOf(name string) *peer.Certificate {
	return devca.Must(peer.FromX509(devca.Must(ca.Issue(devca.Named(name, "acme"))).Cert))
}

// shop returns a directory in which alex is a reader of shop. The OAuth issuers named map sub to a user's id.
func shop(issuers ...string) *directory.Snapshot {
	text := `
domains: [{id: acme, name: acme}, {id: other, name: other}]
projects: [{id: shop, name: shop, domain_id: acme}, {id: bank, name: bank, domain_id: acme}]
users: [{id: alex, name: alex, domain_id: acme, default_project_id: shop}]
roles: [{id: reader, name: reader}, {id: member, name: member}]
assignments: [{role: reader, user: alex, project: shop}, {role: member, user: alex, project: bank}]
mappings: [{id: m, rules: [{local: [{user: {id: "{0}", type: local}}], remote: [{type: sub}]}]}]
identity_providers:
  - {id: idp, protocols: {x509: m}}
`
	for _, issuer := range issuers {
		text += `  - {issuer: "` + issuer + `", protocols: {oauth2: m}}` + "\n"
	}
	return devca.Must(directory.Empty().With(devca.Must(directory.Parse("shop.yaml", []byte(text)))))
}

func changed(dir *directory.Snapshot, records ...directory.Record) *directory.Snapshot {
	edit := directory.Edit{Owner: directory.Operator}
	edit.Put(records...)
	return devca.Must(dir.With(edit))
}

func loadIn(folder, text string) (*config.Config, error) {
	path := filepath.Join(folder, "keyway.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return nil, err
	}
	settings, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	return settings, token.EnsureKey(settings)
}

func verifierOf(text string) *token.Verifier {
	return devca.Must(token.New(devca.Must(loadIn(GinkgoT().TempDir(), text))))
}

func issueTo(v *token.Verifier, dir *directory.Snapshot, project string, now time.Time) token.Issued {
	grant := token.Grant{UserID: "alex", Scope: directory.Scope{ProjectID: project}, ProviderID: "idp", Thumbprints: alex.Thumbprints()}
	return devca.Must(v.Own().Issue(grant, dir, now))
}

// present authenticates a request whose headers are "name: value" lines.
func present(v *token.Verifier, dir *directory.Snapshot, now time.Time, request token.Request, lines ...string) (token.Caller, error) {
	var headers []extauthz.Header
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		headers = append(headers, extauthz.Header{Name: name, Value: value})
	}
	var err error
	if request.Presented, err = token.FromHeaders(headers); err != nil {
		return token.Caller{}, err
	}
	return v.Authenticate(context.Background(), &request, dir, now)
}

func beDenied(code *reason.Code) types.GomegaMatcher { return MatchError(code.Is, code.Name) }
