//go:build openstack

package integration_test

import (
	"fmt"
	"os"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = Describe("an import of what the real client lists", Label("openstack"), func() {
	It("gives the same assignments from CSV and JSON, with and without --names", func() {
		keystone, lab := sharedKeystone()
		domain := keystone.Create("domain", `"name": "Imported, Inc"`)
		create := func(kind, name string) string {
			return keystone.Create(kind, fmt.Sprintf(`"name": %q, "domain_id": %q`, name, domain))
		}
		user, group, project, own := create("user", "zoë@example.com"), create("group", `night "ops"`), create("project", "shop"), create("role", "importer")
		global := keystone.Create("role", `"name": "importer"`)
		for _, path := range []string{
			"projects/" + project + "/users/" + user + "/roles/" + global,
			"projects/" + project + "/groups/" + group + "/roles/" + own,
			"domains/" + domain + "/users/" + user + "/roles/" + global,
			"system/users/" + user + "/roles/" + global,
			"OS-INHERIT/domains/" + domain + "/groups/" + group + "/roles/" + global + "/inherited_to_projects",
			"OS-INHERIT/projects/" + project + "/users/" + user + "/roles/" + own + "/inherited_to_projects",
		} {
			keystone.Admin("PUT", path, "")
			DeferCleanup(keystone.Admin, "DELETE", path, "")
		}
		keyway := lab.NewKeyway("")
		keyway.MustRun("directory", "apply", lab.Write("names.yaml", fmt.Sprintf(`
domains: [{id: %[1]q, name: "Imported, Inc"}]
users: [{id: %[2]q, name: zoë@example.com, domain_id: %[1]q}]
groups: [{id: %[3]q, name: 'night "ops"', domain_id: %[1]q}]
projects: [{id: %[4]q, name: shop, domain_id: %[1]q}]
roles: [{id: %[5]q, name: importer, domain_id: %[1]q}, {id: %[6]q, name: importer}]`, domain, user, group, project, own, global)))

		created := func(role, holder, holderID, where string, args ...any) string {
			return fmt.Sprintf("create assignment of role %q to %s %q %s", role, holder, holderID, fmt.Sprintf(where, args...))
		}
		for _, flags := range []string{"-f csv", "-f csv --names", "-f json", "-f json --names"} {
			arguments := []string{"directory", "import", "--dry-run", "--json"}
			for holder, id := range map[string]string{"--user": user, "--group": group} {
				list := exec.Command(lab.Tool("python/bin/openstack"), append(strings.Fields("role assignment list "+flags), holder, id)...)
				list.Env = append(os.Environ(), keystone.OpenRC("admin", "OS_SYSTEM_SCOPE=all")...)
				arguments = append(arguments, lab.Write("list"+holder, lab.Output(list)))
				GinkgoWriter.Println(lab.Read("list" + holder))
			}
			Expect(decodeJSON[struct{ Changes []string }](keyway.MustRun(arguments...)).Changes).To(ConsistOf(
				created(global, "user", user, "on project %q", project), created(own, "group", group, "on project %q", project),
				created(global, "user", user, "on domain %q", domain), created(global, "user", user, "on the system"),
				created(global, "group", group, "below domain %q", domain), created(own, "user", user, "below project %q", project),
			), flags)
		}
	})
})
