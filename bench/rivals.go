package main

import (
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"net"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"github.com/open-policy-agent/opa/v1/rego"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/protojson"
)

// checkFunc is a grpc-go ext_authz server with default settings and the generated code.
type checkFunc func(context.Context, *authv3.CheckRequest) (*authv3.CheckResponse, error)

func (f checkFunc) Check(ctx context.Context, request *authv3.CheckRequest) (*authv3.CheckResponse, error) {
	return f(ctx, request)
}

func (f checkFunc) serve(address string) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	server := grpc.NewServer()
	authv3.RegisterAuthorizationServer(server, f)
	return server.Serve(listener)
}

func elevenHeaders(userID, userName, project, roles string) *authv3.CheckResponse {
	ok := &authv3.OkHttpResponse{}
	for _, header := range [][2]string{
		{"x-identity-status", "Confirmed"}, {"x-user-id", userID}, {"x-user-name", userName}, {"x-user-domain-id", "acme"},
		{"x-user-domain-name", "acme"}, {"x-project-id", project}, {"x-project-name", "project"}, {"x-project-domain-id", "acme"},
		{"x-project-domain-name", "acme"}, {"x-roles", roles}, {"x-is-admin-project", "True"},
	} {
		ok.Headers = append(ok.Headers, &corev3.HeaderValueOption{Header: &corev3.HeaderValue{Key: header[0], Value: header[1]}})
	}
	return &authv3.CheckResponse{Status: &status.Status{}, HttpResponse: &authv3.CheckResponse_OkResponse{OkResponse: ok}}
}

// serveFloor answers every check with one response, made in advance.
func serveFloor(arguments []string) error {
	fixed := elevenHeaders(userID(0), "user-0", projectID(0), "member,reader")
	return checkFunc(func(context.Context, *authv3.CheckRequest) (*authv3.CheckResponse, error) { return fixed, nil }).serve(arguments[0])
}

// serveEmpty allows every check, and says nothing more.
func serveEmpty(arguments []string) error {
	fixed := &authv3.CheckResponse{Status: &status.Status{}}
	return checkFunc(func(context.Context, *authv3.CheckRequest) (*authv3.CheckResponse, error) { return fixed, nil }).serve(arguments[0])
}

//go:embed baseline.rego
var baselinePolicy string

// object is JSON as OPA takes and gives it.
type object = map[string]any

func serveOPA(arguments []string) error {
	users, routes := object{}, object{}
	for n := range callers {
		roles := [][]any{{"member", "reader"}, {"reader"}}[n%2]
		users[fmt.Sprint("user-", n)] = object{"id": userID(n), "name": fmt.Sprint("user-", n), "roles": object{projectID(projectOf(n)): roles}}
	}
	for kind := range smallRoutes / 2 {
		routes[fmt.Sprint("kind", kind)] = object{"GET": "reader", "PUT": "member"}
	}
	query, err := rego.New(rego.Query("data.baseline.decision"), rego.Module("baseline.rego", baselinePolicy),
		rego.Data(object{"users": users, "routes": routes})).PrepareForEval(context.Background())
	if err != nil {
		return err
	}
	return checkFunc(func(ctx context.Context, request *authv3.CheckRequest) (*authv3.CheckResponse, error) {
		var input object
		if err := json.Unmarshal([]byte(protojson.MarshalOptions{}.Format(request)), &input); err != nil {
			return nil, err
		}
		results, err := query.Eval(ctx, rego.EvalInput(input))
		if err != nil {
			return nil, err
		}
		decision, _ := results[0].Expressions[0].Value.(object)
		if user, allowed := decision["user"].(object); allowed {
			return elevenHeaders(fmt.Sprint(user["id"]), fmt.Sprint(user["name"]), fmt.Sprint(decision["project"]), fmt.Sprint(decision["roles"])), nil
		}
		return &authv3.CheckResponse{Status: &status.Status{Code: int32(codes.PermissionDenied)}}, nil
	}).serve(arguments[0])
}
