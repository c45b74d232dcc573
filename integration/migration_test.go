//go:build openstack

package integration_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// assignmentRows returns the distinct rows of a listing, without their links, which name the server.
func assignmentRows(body string) []string {
	GinkgoHelper()
	var listing struct {
		Rows []map[string]any `json:"role_assignments"`
	}
	Expect(json.Unmarshal([]byte(body), &listing)).To(Succeed(), body)
	var rows []string
	for _, row := range listing.Rows {
		delete(row, "links")
		rows = append(rows, fmt.Sprint(row))
	}
	slices.Sort(rows)
	return slices.Compact(rows)
}

var _ = Describe("moving from a real Keystone", Label("openstack"), Ordered, func() {
	var (
		keystone                        *harness.Keystone
		lab                             *harness.Lab
		keyway                          *harness.Keyway
		domain, top, user, group, admin string
	)

	BeforeAll(func() {
		keystone, lab = sharedKeystone()
		admin = keystone.Token("admin", harness.SystemScope)
		user = keystone.User("mover", keystone.Project("moving"), "member")
		domain = keystone.Create("domain", `"name": "moved"`)
		top = keystone.Create("project", fmt.Sprintf(`"name": "top", "domain_id": %q`, domain))
		below := keystone.Create("project", fmt.Sprintf(`"name": "below", "domain_id": %q, "parent_id": %q`, domain, top))
		group = keystone.Create("group", fmt.Sprintf(`"name": "movers", "domain_id": %q`, domain))
		private := keystone.Create("role", fmt.Sprintf(`"name": "private", "domain_id": %q`, domain))
		for _, path := range []string{
			"groups/" + group + "/users/" + user,
			"roles/" + private + "/implies/" + keystone.Role("manager"),
			"OS-INHERIT/projects/" + top + "/groups/" + group + "/roles/" + private + "/inherited_to_projects",
			"OS-INHERIT/domains/" + domain + "/users/" + user + "/roles/" + keystone.Role("reader") + "/inherited_to_projects",
		} {
			keystone.Admin("PUT", path, "")
		}
		keystone.Grant("service", "users/"+user, "projects/"+below)
		keystone.Grant("member", "groups/"+group, "domains/"+domain)
		keystone.Grant("reader", "groups/"+group, "system")

		keyway = lab.NewKeyway(apiListener + fmt.Sprintf(
			"tokens: {keystone: {}}\ncertificates: {trusted_issuers: [%q, %q]}\nservices: [{name: any, authenticate_only: true}]", harness.Issuer, partnerIssuer))
		keyway.Env = keystone.OpenRC("admin", "OS_SYSTEM_SCOPE=all")
		keyway.MustRun("keystone", "sync")
		keyway.Start()
	})

	call := func(token, method, path, body string) harness.Response {
		return lab.Send(keyway.API, harness.Request{Method: method, Path: "/v3/" + path, Body: body, Headers: []string{"X-Auth-Token: " + token}})
	}

	It("takes the guide's four commands to give a certificate its Keystone roles", func() {
		lab.WritePair("alex", keystone.Certificate(lab.CA, "mover"))
		script := strings.NewReplacer("/etc/keystone/keystone.conf", keystone.ConfigFile, "demo", "moving").
			Replace(codeBlocks("docs/openstack/migrating.md", "Start from keystone.conf", "sh")[0])
		Expect(lab.Output(lab.Shell(script+"keyway validate -c cloud/keyway.yaml", keyway.Env...))).To(MatchRegexp(`member, ?reader`))
	})

	It("lists the role assignments that Keystone lists", func() {
		for _, query := range []string{
			"", "include_names&user.id=" + user, "include_names&group.id=" + group, "scope.system=all", "scope.domain.id=" + domain,
			"role.id=" + keystone.Role("member"), "include_subtree=true&scope.project.id=" + top,
			"scope.OS-INHERIT:inherited_to=projects&scope.project.id=" + top,
			"effective", "effective&include_names&user.id=" + user, "effective&scope.domain.id=" + domain,
			"effective&scope.project.id=" + top, "effective&include_subtree&scope.project.id=" + top,
			"effective&user.id=" + user + "&role.id=" + keystone.Role("member"),
			"effective&scope.OS-INHERIT:inherited_to=projects&user.id=" + user,
		} {
			want := assignmentRows(keystone.Admin("GET", "role_assignments?"+query, ""))
			Expect(want).NotTo(BeEmpty(), query)
			Expect(assignmentRows(call(admin, "GET", "role_assignments?"+query, "").Body)).To(ConsistOf(want), query)
		}
	})

	It("lets only a system-scoped admin's Keystone token write, and nobody change what the sync owns", func() {
		Expect(call(keystone.Token("mover", harness.SystemScope), "PUT", "OS-FEDERATION/mappings/mine", byNameMapping).Status).To(Equal(http.StatusForbidden))
		projectAdmin := keystone.Token("admin", `{"project": {"name": "admin", "domain": {"id": "default"}}}`)
		Expect(call(projectAdmin, "PUT", "OS-FEDERATION/mappings/mine", byNameMapping).Status).To(Equal(http.StatusForbidden))
		Expect(call(admin, "PUT", "OS-FEDERATION/mappings/mine", byNameMapping).Status).To(Equal(http.StatusCreated))
		adminID := decodeJSON[struct{ Users []struct{ ID string } }](keystone.Admin("GET", "users?name=admin", "")).Users[0].ID
		Eventually(keyway.Log).Should(MatchRegexp(`create mapping \\?"mine\\?".*by_user_id\W+%s`, adminID))
		Expect(call(admin, "DELETE", "OS-FEDERATION/mappings/x509_mapping", "")).
			To(And(HaveField("Status", http.StatusConflict), HaveField("Body", ContainSubstring("owned by keystone"))))
	})

	It("answers the curl calls that set up tokenless authorization as Keystone does, and then admits the certificate", func() {
		provider := fmt.Sprintf("OS-FEDERATION/identity_providers/%x", sha256.Sum256([]byte(partnerIssuer)))
		api := "https://localhost:" + harness.Port(keyway.API)
		// put returns the fields of the record that a server made.
		put := func(server, path, body string) map[string]json.RawMessage {
			GinkgoHelper()
			answer := lab.Output(exec.Command("curl", "--cacert", "ca.pem", "-s", "-w", "%{http_code}", "-X", "PUT",
				"-H", "X-Auth-Token: "+admin, "-H", "Content-Type: application/json", "-d", body, server+"/v3/"+path))
			Expect(answer).To(HaveSuffix("201"), server)
			fields := map[string]json.RawMessage{}
			for kind, record := range decodeJSON[map[string]map[string]json.RawMessage](strings.TrimSuffix(answer, "201")) {
				for name, value := range record {
					fields[kind+"."+name] = value
				}
			}
			return fields
		}
		for _, step := range []struct{ path, body string }{
			{provider, `{"identity_provider": {"description": "Partners of ours.","enabled": true}}`},
			{"OS-FEDERATION/mappings/visitors", `{"mapping": {"rules": [{"local": [{"user": {"name": "{0}","type": "ephemeral"}},{"group": {"id": "` +
				group + `"}}],"remote": [{"type": "SSL_CLIENT_S_DN_CN"}]}]}}`},
			{provider + "/protocols/x509", `{"protocol": {"mapping_id": "visitors"}}`},
		} {
			want, got := put(keystone.URL, step.path, step.body), put(api, step.path, step.body)
			DeferCleanup(keystone.Admin, "DELETE", step.path, "")
			Expect(want).NotTo(BeEmpty())
			for name, value := range want {
				Expect(got).To(HaveKey(name))
				// Links name the server, and Keystone makes a domain for the provider.
				if !strings.HasSuffix(name, ".links") && !strings.HasSuffix(name, ".domain_id") {
					Expect(string(got[name])).To(MatchJSON(string(value)), name)
				}
			}
		}
		visitor := devca.Must(lab.NewCA("Partner CA", "partner").Issue(devca.Named("visitor", "partner")))
		Eventually(keyway.Ask).WithArguments(harness.Request{As: visitor, Headers: []string{"X-Domain-Id: " + domain}}).
			Should(beAllowedWith("X-User-Name", "visitor", "X-Roles", "member,reader"))
	})

	It("shows its token to a curl call that has only a certificate and a project's name", func() {
		lab.WritePair("mover", keystone.Certificate(lab.CA, "mover"))
		curl := func(path string, arguments ...string) string {
			GinkgoHelper()
			return lab.Output(exec.Command("curl", append(arguments, "--fail", "-s", "--cert", "mover.pem", "--key", "mover.key", "--cacert", "ca.pem",
				"https://localhost:"+harness.Port(keyway.API)+"/v3/"+path)...))
		}
		issued := decodeJSON[struct {
			Token string `json:"access_token"`
		}](curl("OS-OAUTH2/token", "-d", "grant_type=client_credentials", "-d", "client_id="+user))
		Expect(curl("auth/tokens", "-X", "GET", "-H", "X-Project-Name: moving", "-H", "X-Project-Domain-Id: default", "-H", "X-Subject-Token: "+issued.Token)).
			To(And(ContainSubstring(user), ContainSubstring(`"name":"member"`)))
	})

	It("serves the openstack client's mapping, identity provider and federation protocol commands", func() {
		lab.Write("rules.json", `[{"remote": [{"type": "SSL_CLIENT_S_DN_CN"}], "local": [{"user": {"name": "{0}"}}]}]`)
		// One process runs them all, since the client takes seconds to start.
		output := lab.Output(lab.Shell(`python -c '
import shlex, sys
from openstackclient.shell import OpenStackShell
for line in sys.stdin:
    print("ran", line.strip(), OpenStackShell().run(shlex.split(line)), flush=True)' <<END
mapping create --rules rules.json partner -f json
mapping set --rules rules.json --schema-version 2.0 partner
mapping list -f value
identity provider create --domain default --remote-id urn:partner --description Partner partner -f json
identity provider set --disable partner
identity provider show partner -f json
identity provider list -f value
federation protocol create --identity-provider partner --mapping partner x509 -f json
federation protocol set --identity-provider partner --mapping mine x509
federation protocol list --identity-provider partner -f value
federation protocol delete --identity-provider partner x509
identity provider delete partner
mapping delete partner
END`, "OS_AUTH_TYPE=admin_token", "OS_TOKEN="+admin, "OS_CACERT=ca.pem", "OS_ENDPOINT=https://localhost:"+harness.Port(keyway.API)+"/v3"))
		Expect(strings.Count(output, "\nran ")).To(Equal(13))
		Expect(output).NotTo(MatchRegexp(`(?m)^ran .* [^0]$`))
		Expect(output).To(And(ContainSubstring("partner 2.0"), ContainSubstring(`"enabled": false`), ContainSubstring("urn:partner"), ContainSubstring("x509 mine")))
		Expect(call(admin, "GET", "OS-FEDERATION/mappings/partner", "").Status).To(Equal(http.StatusNotFound))
	})
})
