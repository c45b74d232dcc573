package routedraft_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/cli/routedraft"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/route"
)

func TestRouteDraft(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "routedraft")
}

const defaults = `
- {name: owner, check_str: "role:member and project_id:%(project_id)s"}
- {name: "flavors:list", check_str: "@", operations: [{method: [HEAD, get], path: " /flavors/"}]}
- {name: "servers:show", check_str: "rule:owner", operations: [{method: GET, path: "/servers/{server_id}"}]}
- {name: "servers:show:host", check_str: "role:admin", operations: [{method: GET, path: "/servers/{id}"}]}
- {name: "servers:pause", check_str: "role:admin", operations: [{method: POST, path: "/servers/{server_id}/action (pause)"}]}
- {name: "servers:stop", check_str: "role:admin", operations: [{method: POST, path: "/servers/{server_id}/action  (os-stop)"}]}
- {name: "quotas:show", check_str: "rule:owner", operations: [{method: GET, path: "/quotas/{project_id}?usage=True"}]}
- {name: "volumes:show", check_str: "rule:owner", operations: [{method: GET, path: "/{project_id}/volumes/{id}"}]}
- {name: "users:show", check_str: "domain_id:%(target.user.domain_id)s", operations: [{method: GET, path: "/users/{user_id}"}]}
- {name: "keys:show", check_str: "@", operations: [{method: GET, path: "/keys/{key-id}}"}]}
`

func draft(text, prefix string) (*routedraft.Draft, error) {
	policy, err := oslo.Load(oslo.Files{BuiltIn: []byte(text)})
	Expect(err).NotTo(HaveOccurred())
	return routedraft.New(policy, prefix)
}

var _ = Describe("a draft", func() {
	var drafted *routedraft.Draft
	var routes map[string]*routedraft.Route

	BeforeEach(func() {
		var err error
		drafted, err = draft(defaults, "/v2/")
		Expect(err).NotTo(HaveOccurred())
		routes = map[string]*routedraft.Route{}
		for _, r := range drafted.Routes {
			routes[r.Method+" "+r.Path] = r
		}
	})

	It("has a route for each method, under the prefix, with no question where there is none", func() {
		for _, name := range []string{"GET /v2/flavors", "HEAD /v2/flavors"} {
			Expect(routes[name].Rule).To(ConsistOf("flavors:list"))
			Expect(routes[name].Decide).To(BeEmpty())
		}
	})

	It("makes actions of what is in brackets", func() {
		Expect(routes["POST /v2/servers/{server_id}/action"].Actions).
			To(Equal(map[string][]string{"pause": {"servers:pause"}, "os-stop": {"servers:stop"}}))
	})

	It("requires all the rules of a shared operation, and asks", func() {
		shared := routes["GET /v2/servers/{server_id}"]
		Expect(shared.Rule).To(ConsistOf("servers:show", "servers:show:host"))
		Expect(shared.Decide).To(ContainElement(ContainSubstring("several rules")))
	})

	It("never assumes that a resource is the caller's", func() {
		Expect(drafted.YAML()).NotTo(MatchRegexp(`\{(scope|caller)\.`))
		Expect(routes["GET /v2/servers/{server_id}"].Target).To(BeEmpty())
		Expect(routes["GET /v2/servers/{server_id}"].Decide).To(ContainElement(ContainSubstring("the rules read project_id")))
		Expect(routes["GET /v2/{url_project_id}/volumes/{id}"].Decide).To(ContainElement(ContainSubstring("of another project")))
	})

	It("fills in what the path itself tells", func() {
		Expect(routes["GET /v2/users/{user_id}"].Target).To(Equal(map[string]string{"target.user.domain_id": "{user(user_id).domain_id}"}))
		Expect(routes["GET /v2/quotas/{project_id}"].Decide).To(ConsistOf(ContainSubstring(`only with the query "usage=True"`)))
	})

	It("reports an operation that is no path", func() {
		Expect(drafted.Decide).To(ConsistOf(ContainSubstring("/keys/{key-id}}")))
	})

	It("loads as it is printed, with its questions as comments", func() {
		file := filepath.Join(GinkgoT().TempDir(), "keyway.yaml")
		text := "services:\n- name: drafted\n  " + strings.ReplaceAll(drafted.YAML(), "\n", "\n  ")
		Expect(os.WriteFile(file, []byte(text), 0o600)).To(Succeed())
		loaded, err := config.Load(file)
		Expect(err).NotTo(HaveOccurred())
		table, err := route.NewTable(loaded.Services[0].Routes)
		Expect(err).NotTo(HaveOccurred())
		Expect(table.Routes()).To(HaveLen(7))
		Expect(text).To(ContainSubstring("# DECIDE: several rules"))
	})

	It("says what is missing or wrong", func() {
		Expect(draft(`[{name: a, check_str: "@"}]`, "")).Error().To(MatchError(ContainSubstring("--defaults")))
		Expect(draft(defaults, "v2")).Error().To(MatchError(ContainSubstring(`the prefix "v2"`)))
	})
})
