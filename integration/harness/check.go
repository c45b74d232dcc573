package harness

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/keyway/keyway/internal/base/devca"
)

// XFCC returns the element that manifests/envoy makes Envoy write for a client.
func XFCC(client *devca.KeyPair) string {
	escaped := strings.ReplaceAll(url.QueryEscape(string(client.CertPEM())), "+", "%20")
	return fmt.Sprintf(`Hash=%x;Cert="%s"`, sha256.Sum256(client.Cert.Raw), escaped)
}

// CheckRequest returns what an edge Envoy would ask about the request, less
// source.principal. With no As, a test may write its own XFCC header.
func (r Request) CheckRequest() *authv3.CheckRequest {
	request := &authv3.AttributeContext_HttpRequest{
		Method: cmp.Or(r.Method, http.MethodGet), Host: cmp.Or(r.Host, "localhost"), Path: cmp.Or(r.Path, "/"),
		Scheme: "https", Protocol: "HTTP/1.1", Body: r.Body,
	}
	request.Headers = map[string]string{":method": request.Method, ":authority": request.Host, ":path": request.Path}
	for name, values := range r.header() {
		request.Headers[strings.ToLower(name)] = strings.Join(values, ",")
	}
	if r.As != nil {
		request.Headers["x-forwarded-client-cert"] = XFCC(r.As)
	}
	return &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
		Source:  &authv3.AttributeContext_Peer{},
		Request: &authv3.AttributeContext_Request{Http: request},
	}}
}

// Conn returns a plaintext connection to the GRPC address.
func (k *Keyway) Conn() *grpc.ClientConn {
	k.lab.Helper()
	k.connect.Do(func() {
		connection, err := grpc.NewClient(k.GRPC, grpc.WithTransportCredentials(insecure.NewCredentials()))
		k.lab.Must(err)
		k.lab.Defer(func() { _ = connection.Close() })
		k.connection = connection
	})
	return k.connection
}

// Check sends a request straight to the gRPC port, waiting for it to accept connections.
func (k *Keyway) Check(request *authv3.CheckRequest) (*authv3.CheckResponse, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	return authv3.NewAuthorizationClient(k.Conn()).Check(ctx, request, grpc.WaitForReady(true))
}

// Ask is Check in the terms of Envoy.Do. An allow has the status 200, and
// Upstream holds the headers that keyway sets.
func (k *Keyway) Ask(request Request) Response {
	answer, err := k.Check(request.CheckRequest())
	if err != nil {
		return Response{Err: err}
	}
	response := Response{Header: http.Header{}, Reason: answer.GetDynamicMetadata().GetFields()["reason"].GetStringValue()}
	headers, into := answer.GetDeniedResponse().GetHeaders(), response.Header
	response.Status, response.Body = int(answer.GetDeniedResponse().GetStatus().GetCode()), answer.GetDeniedResponse().GetBody()
	if answer.GetStatus().GetCode() == 0 {
		response.Status, response.Upstream = http.StatusOK, http.Header{}
		headers, into = answer.GetOkResponse().GetHeaders(), response.Upstream
	}
	for _, option := range headers {
		into.Add(option.GetHeader().GetKey(), option.GetHeader().GetValue())
	}
	return response
}
