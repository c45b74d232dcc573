package routedraft_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/cli/routedraft"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/grpcbody"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/route"
)

func FuzzOpenAPI(f *testing.F) {
	f.Add([]byte("swagger: 2.0\nbasePath: /v1/\npaths:\n  /t/{tenant}/jobs/{id}:cancel: {post: {operationId: cancel}}\n  /health: {get: {security: []}}\n"), true)
	f.Add([]byte(`{"openapi": "3.1.0", "servers": [{"url": "https://h/{v}", "variables": {"v": {"default": "v1"}}}], "paths": {`+
		`"/f/{name}.{type}": {"get": {"security": [{}, {"k": []}]}}, "/f/{key+}": {"put": {}}, "/b": {"$ref": "#/paths/~1f~1{key+}"}}}`), false)
	folder := f.TempDir()
	f.Fuzz(func(t *testing.T, document []byte, hasTenant bool) { checkImport(t, folder, document, hasTenant) })
}

func FuzzDescriptorSet(f *testing.F) {
	options := &descriptorpb.MethodOptions{}
	proto.SetExtension(options, annotations.E_Http, &annotations.HttpRule{
		Pattern: &annotations.HttpRule_Get{Get: "/v1/{name=tenant/*/jobs/**}"},
		AdditionalBindings: []*annotations.HttpRule{
			{Pattern: &annotations.HttpRule_Custom{Custom: &annotations.CustomHttpPattern{Kind: "head", Path: "/{id}:peek"}}},
			{Pattern: &annotations.HttpRule_Custom{Custom: &annotations.CustomHttpPattern{Kind: "*", Path: "/any"}}},
		},
	})
	f.Add(devca.Must(proto.Marshal(&descriptorpb.FileDescriptorSet{File: []*descriptorpb.FileDescriptorProto{{
		Name: new("a.proto"), Package: new("a"), MessageType: []*descriptorpb.DescriptorProto{{Name: new("M")}},
		Service: []*descriptorpb.ServiceDescriptorProto{{Name: new("Jobs"), Method: []*descriptorpb.MethodDescriptorProto{
			{Name: new("Get"), InputType: new(".a.M"), OutputType: new(".a.M"), Options: options},
		}}},
	}}})), true)
	folder := f.TempDir()
	f.Fuzz(func(t *testing.T, set []byte, hasTenant bool) {
		api := checkImport(t, folder, set, hasTenant)
		descriptors, err := grpcbody.Load(filepath.Join(folder, "api"))
		for i := 0; api != nil && err == nil && i < len(api.Routes); i++ {
			if method := api.Routes[i].GRPC; method != "" && !descriptors.HasMethod("/"+method) {
				t.Fatalf("as policy.proto_descriptor, the set lacks %s", method)
			}
		}
	})
}

// checkImport checks that the files which an import writes load, and say what the import meant.
func checkImport(t *testing.T, folder string, description []byte, hasTenant bool) *routedraft.API {
	t.Helper()
	write := func(name, text string) string {
		devca.Must(0, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
		return filepath.Join(folder, name)
	}
	api, err := routedraft.Import(write("api", string(description)), routedraft.Options{Tenant: map[bool]string{true: "tenant"}[hasTenant]})
	if err != nil {
		return nil
	}
	routes, err := config.ReadRoutes(config.Path(write("routes.yaml", api.RoutesYAML())))
	if err == nil {
		_, err = route.NewTable(routes)
	}
	if err != nil || len(routes) != len(api.Routes) {
		t.Fatalf("%v\n%s", err, api.RoutesYAML())
	}
	rules, err := oslo.Load(oslo.Files{Policy: write("policy.yaml", api.PolicyYAML())})
	if err != nil {
		t.Fatalf("%v\n%s", err, api.PolicyYAML())
	}
	for i, meant := range api.Routes {
		if strings.Join(routes[i].Method, ",") != meant.Method || routes[i].Public != meant.Public || !slices.Equal(routes[i].Rule, meant.Rule) || meant.Public == (len(meant.Rule) > 0) {
			t.Fatalf("%s was read back as %+v", meant.YAML(), routes[i])
		}
		for _, name := range meant.Rule {
			if _, err := rules.Rule(name); err != nil {
				t.Fatal(err)
			}
		}
	}
	return api
}
