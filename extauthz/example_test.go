package extauthz_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/http"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/keyway/keyway/extauthz"
)

// readOnly lets anyone read and nobody write.
type readOnly struct{}

func (readOnly) Decide(_ context.Context, request *extauthz.Request) extauthz.Decision {
	if request.Method == http.MethodGet {
		return extauthz.Decision{Allowed: true, Reason: "read"}
	}
	return extauthz.Decision{Reason: "write"}
}

func ExampleNewServer() {
	ctx := context.Background()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	server := extauthz.NewServer(readOnly{})
	go server.Serve(listener) //nolint:errcheck // It returns nil after Shutdown.

	// The rest plays Envoy's part.
	envoy, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		log.Fatal(err)
	}
	response, err := authv3.NewAuthorizationClient(envoy).Check(ctx, &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
		Request: &authv3.AttributeContext_Request{Http: &authv3.AttributeContext_HttpRequest{Method: "DELETE", Path: "/orders/1"}},
	}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(response.GetDeniedResponse().GetStatus().GetCode(), envoy.Close(), server.Shutdown(ctx))
	// Output: Forbidden <nil> <nil>
}
