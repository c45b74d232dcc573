package main

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const (
	callers      = 1000
	smallRoutes  = 40
	largeRoutes  = 2000
	largeUsers   = 100_000
	grantsEach   = 10 // of a user in the large directory
	usersEach    = 10 // of a project
	deniedShare  = 0.16
	sampleCount  = 1 << 14
	idMark       = "@@@@@@@@@@@@@@@@" // where a request's new resource id goes
	workloadHost = "orders.example.com"
)

// workload is the callers and what they ask. Even callers are members of their
// project and odd ones readers; a denial is another's project, or a reader's write.
type workload struct {
	lab          *harness.Lab
	certificates []*devca.KeyPair
	// headers are those that a request has besides its credential.
	headers []string
}

func userID(n int) string    { return fmt.Sprintf("%032x", 0xa0000000+n) }
func projectID(n int) string { return fmt.Sprintf("%032x", 0xb0000000+n) }
func projectOf(user int) int { return user / usersEach }

// smallWorkload has the shortest checks, of which the floor decodes least.
func smallWorkload(lab *harness.Lab) *workload { return newWorkload(lab, nil) }

func rsaWorkload(lab *harness.Lab) *workload {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	lab.Must(err)
	return newWorkload(lab, key, "Accept: application/json", "User-Agent: bench/1.0", "X-Forwarded-For: 127.0.0.1")
}

// newWorkload gives each caller an ECDSA key of its own if key is nil.
func newWorkload(lab *harness.Lab, key crypto.Signer, headers ...string) *workload {
	w := &workload{lab: lab, headers: headers}
	for n := range callers {
		spec := devca.Named(fmt.Sprint("user-", n), "acme")
		spec.Key = key
		w.certificates = append(w.certificates, lab.Issue(spec))
	}
	return w
}

// directoryFile gives each user a role on its own project, and further ones on others.
func directoryFile(users, grants int) string {
	var out strings.Builder
	list := func(key string, count int, item func(n int) string) {
		fmt.Fprintf(&out, "%q: [\n", key)
		for n := range count {
			if n > 0 {
				out.WriteString(",\n")
			}
			out.WriteString(item(n))
		}
		out.WriteString("],\n")
	}
	out.WriteString("{")
	list("projects", users/usersEach, func(n int) string {
		return fmt.Sprintf(`{"id": %q, "name": "project-%d", "domain_id": "acme"}`, projectID(n), n)
	})
	list("users", users, func(n int) string {
		return fmt.Sprintf(`{"id": %q, "name": "user-%d", "domain_id": "acme", "default_project_id": %q}`, userID(n), n, projectID(projectOf(n)))
	})
	list("assignments", users*grants, func(n int) string {
		user, further := n/grants, n%grants
		project := projectID((projectOf(user) + further*997) % (users / usersEach))
		return fmt.Sprintf(`{"role": %q, "user": %q, "project": %q}`, []string{"member", "reader"}[user%2], userID(user), project)
	})
	fmt.Fprintf(&out, `"domains": [{"id": "acme", "name": "acme"}],
"roles": [{"id": "reader", "name": "reader"}, {"id": "member", "name": "member", "implies": ["reader"]}],
"mappings": [{"id": "by-name", "rules": [{
  "local": [{"user": {"name": "{0}", "domain": {"name": "{1}"}, "type": "local"}}],
  "remote": [{"type": "SSL_CLIENT_S_DN_CN"}, {"type": "SSL_CLIENT_S_DN_O"}]}]}],
"identity_providers": [{"issuer": %q, "protocols": {"x509": "by-name"}}]}
`, harness.Issuer)
	return out.String()
}

// policyFile has a rule for each of the small case's routes. With readsID they
// read the resource id, so that no result can be used twice.
func policyFile(readsID bool) string {
	out := `"in_project": "project_id:%(project_id)s"` + "\n"
	if readsID {
		out = `"in_project": "user_id:%(id)s or project_id:%(project_id)s"` + "\n"
	}
	for kind := range smallRoutes / 2 {
		out += fmt.Sprintf(`"kind%d:get": "role:admin or (role:reader and rule:in_project)"`+"\n", kind)
		out += fmt.Sprintf(`"kind%d:update": "role:admin or (role:member and rule:in_project)"`+"\n", kind)
	}
	return out
}

// regoPolicy is policyFile(true), written in Rego.
const regoPolicy = `package orders

in_project if input.target.id == input.identity.user.id

in_project if input.target.project_id == input.identity.project.id

get if {
	"reader" in input.identity.roles
	in_project
}

update if {
	"member" in input.identity.roles
	in_project
}
`

func servicesSection(routes int, policy string) string {
	var out strings.Builder
	fmt.Fprintf(&out, "services:\n  - name: orders\n    hosts: [%s]\n    policy: {file: %s}\n    routes:\n", workloadHost, policy)
	for kind := range routes / 2 {
		for method, action := range map[string]string{"GET": "get", "PUT": "update"} {
			fmt.Fprintf(&out, `      - {method: %s, path: "/v1/{project_id}/kind%d/{id}", rule: "kind%d:%s"}`+"\n", method, kind, kind%(smallRoutes/2), action)
		}
	}
	return out.String()
}

func (w *workload) export(folder string) {
	w.lab.Must(os.MkdirAll(folder, 0o755))
	for name, text := range map[string]string{
		"directory.json": directoryFile(callers, 1), "policy.yaml": policyFile(false), "baseline.rego": baselinePolicy,
		"keyway.yaml": fmt.Sprintf("store: {files: [directory.json]}\ncertificates: {trusted_issuers: [%q]}\n", harness.Issuer) + servicesSection(smallRoutes, "policy.yaml"),
	} {
		w.lab.Must(os.WriteFile(filepath.Join(folder, name), []byte(text), 0o644))
	}
}
