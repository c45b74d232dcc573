package routedraft_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/keyway/keyway/internal/cli/routedraft"
	"github.com/keyway/keyway/internal/config"
)

// described writes a document and files beside it, given as name and text in turn.
func described(document string, files ...string) string {
	folder := GinkgoT().TempDir()
	for files = append(files, "api", document); len(files) > 0; files = files[2:] {
		Expect(os.WriteFile(filepath.Join(folder, files[0]), []byte(files[1]), 0o600)).To(Succeed())
	}
	return filepath.Join(folder, "api")
}

func imported(document, tenant string, files ...string) *routedraft.API {
	GinkgoHelper()
	api, err := routedraft.Import(described(document, files...), routedraft.Options{Tenant: tenant})
	Expect(err).NotTo(HaveOccurred())
	return api
}

// demands lists each route with what its rules say.
func demands(api *routedraft.API) []string {
	var lines []string
	for _, r := range api.Routes {
		line := r.String()
		for _, name := range r.Rule {
			line += " " + api.Policy[name]
		}
		lines = append(lines, line)
	}
	return lines
}

var _ = Describe("importing OpenAPI", func() {
	const paths = `
paths:
  /jobs: {get: {operationId: list}, post: {operationId: list}}
  /health: {get: {security: []}}
`
	DescribeTable("gives reader the safe methods, and opens only what the operation opens", func(head string) {
		Expect(demands(imported(head+paths, ""))).To(ConsistOf("GET /v1/jobs role:reader", "POST /v1/jobs role:member", "GET /v1/health"))
	},
		Entry("2.0", "swagger: 2.0\nbasePath: /v1/"),
		Entry("3.0", "openapi: 3.0\nsecurity: []\nservers: [{url: 'https://{host}:{port}/{v}', variables: {v: {default: v1}, port: {default: 443}}}]"),
		Entry("3.1", "openapi: 3.1.0\nservers: [{url: /v1}]\ncomponents: {schemas: {n: {type: [number, 'null'], exclusiveMinimum: 0}}}"),
	)

	It("keeps a route closed whose credentials are optional, whatever the scheme's name", func() {
		api := imported(`{"openapi": "3.0.3", "paths": {"/a": {"get": {"security": [{}, {"key": []}]}, "put": {"security": [{"tags": []}]}}}}`, "")
		Expect(demands(api)).To(ConsistOf("GET /a role:reader", "PUT /a role:member"))
		Expect(api.RoutesYAML()).To(ContainSubstring("DECIDE: the document makes credentials optional"))
	})

	It("ties a tenant's routes to its project, and the others to the system", func() {
		api := imported("openapi: 3.0.0\npaths: {'/t/{tenant.id}/jobs': {get: {}}, /jobs: {get: {}}}", "tenant.id")
		Expect(demands(api)).To(ConsistOf("GET /t/{tenant_id}/jobs role:reader and rule:in_tenant", "GET /jobs role:reader and rule:across_tenants"))
		Expect(api.Policy).To(And(HaveKeyWithValue("in_tenant", "project_id:%(tenant_id)s"), HaveKeyWithValue("across_tenants", "system_scope:all")))
		Expect(api.RoutesYAML()).To(ContainSubstring(`scope: {project_id: "{tenant_id}"}`))
	})

	DescribeTable("writes a path as a route's", func(path, want string) {
		Expect(imported("openapi: 3.0.0\npaths: {'"+path+"': {get: {}}}", "").Routes).To(ConsistOf(HaveField("Path", want)))
	},
		Entry(nil, "/jobs/{id}:cancel", "/jobs/{id}:cancel"),
		Entry(nil, "/files/{name}.{type}", "/files/{name_type}"),
		Entry(nil, "/a/{id}/b/{id}/{1}", "/a/{id}/b/{id2}/{_1}"),
		Entry(nil, "/files/{key+}", "/files/{key...}"),
		Entry(nil, "/users/{id:[0-9]+}", "/users/{id}"),
		Entry(nil, "/all/*", "/all/%2A"),
		Entry(nil, "/:a b/", "/%3Aa%20b/"),
	)

	It("makes operations that take the same requests all allow, and reports those that can have no route", func() {
		api := imported("openapi: 3.0.0\npaths: {'/a/{x}': {get: {security: []}}, '/a/{y}': {get: {}}, '/b#list': {get: {}}, '/c/a{x}': {get: {}}, '/c/{x}b': {get: {}}}", "")
		Expect(demands(api)).To(ConsistOf("GET /a/{x} role:reader", "GET /c/a{x} role:reader"))
		Expect(api.Skipped).To(ConsistOf(HavePrefix(`"GET /b#list" has no route`), HavePrefix(`"GET /c/{x}b" has no route`)))
	})

	DescribeTable("leaves no route public that takes the requests of a protected operation without one", func(open, closed string, stays bool) {
		api := imported("openapi: 3.0.0\npaths: {'"+open+"': {get: {security: []}}, '"+closed+"': {get: {}}}", "")
		Expect(api.Skipped).To(ConsistOf(And(ContainSubstring(closed), Not(ContainSubstring("()")))))
		Expect(api.Routes).To(ConsistOf(HaveField("Public", stays)))
	},
		Entry(nil, "/{bucket}", "/{bucket}?acl", false),
		Entry(nil, "/{page}", "/admin#list", false),
		Entry(nil, "/files/{key+}", "/files/{key+}/acl", false),
		Entry(nil, "/c/a{x}", "/c/{x}b", false),
		Entry(nil, "/index", "/{bucket}?acl", true),
		Entry(nil, "/c/a{x}", "/d/{x}?acl", true),
	)

	It("gives the tenant's scope to a route that only its second operation closes", func() {
		api := imported("openapi: 3.0.0\npaths: {'/{t}/{x}': {get: {security: []}}, '/{t}/{y}': {get: {}}}", "t")
		Expect(api.Routes).To(ConsistOf(HaveField("Scope", HaveKeyWithValue("project_id", "{t}"))))
	})

	It("follows a $ref within the document and its folder", func() {
		api := imported("openapi: 3.1.0\npaths: {/a: {$ref: '#/components/pathItems/a'}, /b: {$ref: b.yaml}}\ncomponents: {pathItems: {a: {get: {}}}}",
			"", "b.yaml", "put: {responses: {200: {$ref: missing.yaml}}}")
		Expect(demands(api)).To(ConsistOf("GET /a role:reader", "PUT /b role:member"))
	})

	It("follows no other $ref", func() {
		var asked atomic.Bool
		server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { asked.Store(true) }))
		defer server.Close()
		for _, ref := range []string{server.URL + "/a.yaml", described("get: {}")} {
			Expect(routedraft.Import(described("openapi: 3.0.0\npaths: {/a: {$ref: '"+ref+"'}}"), routedraft.Options{})).Error().To(MatchError(ContainSubstring("is not followed")))
		}
		Expect(imported("openapi: 3.0.0\npaths: {/a: {get: {parameters: [{$ref: '"+server.URL+"'}]}}}", "").Routes).To(HaveLen(1))
		Expect(asked.Load()).To(BeFalse())
	})

	DescribeTable("refuses", func(document, tenant, why string) {
		Expect(routedraft.Import(described(document), routedraft.Options{Tenant: tenant})).Error().To(MatchError(ContainSubstring(why)))
	},
		Entry("another kind of file", "services: []", "", "has neither"),
		Entry("an empty file", "", "", "give OpenAPI"),
		Entry("a .proto file", "syntax = \"proto3\";\nservice A {}", "", "descriptor_set_out"),
		Entry("a document without paths", "openapi: 3.1.0", "", "describes no operation"),
		Entry("a path that leads to itself", "openapi: 3.1.0\npaths: {/a: {$ref: '#/paths/~1a'}}", "", "api"),
		Entry("a misspelt tenant", "openapi: 3.1.0\npaths: {'/{tenant}': {get: {}}}", "tenent", `"tenant"`),
	)

	It("reports what a newer document adds and drops", func() {
		api := imported("openapi: 3.0.0\npaths: {'/jobs/{job}': {get: {}}, /jobs/stats: {get: {}}, /files/a: {put: {}}, /new: {post: {}}}", "")
		difference, err := api.Compare([]config.Route{
			{Method: []string{"GET", "DELETE"}, Path: "/jobs/{id}"}, {Path: "/files/*"}, {Path: "/old"},
		})
		Expect(err).NotTo(HaveOccurred())
		Expect(difference.WithoutRoute).To(ConsistOf(HaveField("Path", "/jobs/stats"), HaveField("Path", "/new")))
		Expect(difference.WithoutOperation).To(ConsistOf("DELETE /jobs/{id}", "* /old"))
	})
})

var _ = Describe("importing a descriptor set", func() {
	It("gives each method a route, and each HTTP binding one with the same rule", func() {
		bound := func(rule *annotations.HttpRule) *descriptorpb.MethodOptions {
			options := &descriptorpb.MethodOptions{}
			proto.SetExtension(options, annotations.E_Http, rule)
			return options
		}
		set, err := proto.Marshal(&descriptorpb.FileDescriptorSet{File: []*descriptorpb.FileDescriptorProto{{
			Name: new("jobs.proto"), Package: new("jobs.v1"),
			Service: []*descriptorpb.ServiceDescriptorProto{{Name: new("Jobs"), Method: []*descriptorpb.MethodDescriptorProto{
				{Name: new("GetOrCreate")},
				{Name: new("List"), Options: &descriptorpb.MethodOptions{IdempotencyLevel: descriptorpb.MethodOptions_NO_SIDE_EFFECTS.Enum()}},
				{Name: new("Get"), Options: bound(&annotations.HttpRule{Pattern: &annotations.HttpRule_Get{Get: "/v1/{name=files/**}"}})},
				{Name: new("Cancel"), Options: bound(&annotations.HttpRule{Pattern: &annotations.HttpRule_Post{Post: "/v1/{job.name=projects/*/jobs/*}:cancel"}})},
			}}},
		}}})
		Expect(err).NotTo(HaveOccurred())
		api := imported(string(set), "")
		Expect(demands(api)).To(ConsistOf(
			"POST /jobs.v1.Jobs/GetOrCreate role:member", "POST /jobs.v1.Jobs/List role:reader",
			"POST /jobs.v1.Jobs/Get role:reader", "GET /v1/files/{files...} role:reader",
			"POST /jobs.v1.Jobs/Cancel role:member", "POST /v1/projects/{projects}/jobs/{jobs}:cancel role:member"))
		Expect(strings.Count(api.RoutesYAML(), `"api:jobs_v1_Jobs_Cancel"`)).To(Equal(2))
	})
})
