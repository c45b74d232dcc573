package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/keyway/keyway/integration/harness"
)

// call makes the nth request and checks its answer.
type call func(n uint64) error

// rawCodec keeps the client's own cost low and the same for every server.
type rawCodec struct{}

func (rawCodec) Name() string { return "proto" }

func (rawCodec) Marshal(message any) (mem.BufferSlice, error) {
	return mem.BufferSlice{mem.SliceBuffer(*message.(*[]byte))}, nil
}

func (rawCodec) Unmarshal(data mem.BufferSlice, message any) error {
	*message.(*[]byte) = data.Materialize()
	return nil
}

// direct calls a case's server over one gRPC connection, as one Envoy worker does.
func direct(lab *harness.Lab, c *benchCase) call {
	connection, err := grpc.NewClient(c.address, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithStaticStreamWindowSize(16<<20), grpc.WithStaticConnWindowSize(16<<20), grpc.WithDefaultCallOptions(grpc.ForceCodecV2(rawCodec{})))
	lab.Must(err)
	lab.Defer(func() { _ = connection.Close() })
	return func(n uint64) error {
		s := &c.samples[n%sampleCount]
		var request, response []byte
		if c.strangers {
			request = s.encodeAsStranger(n)
		} else {
			request = s.encode(n)
		}
		if err := connection.Invoke(context.Background(), authv3.Authorization_Check_FullMethodName, &request, &response); err != nil {
			return err
		}
		code, err := statusOf(response)
		if err != nil || code != codes.OK && code != codes.PermissionDenied {
			return fmt.Errorf("the answer has the code %v (%w): %q", code, err, response)
		}
		return c.verify(s, code == codes.OK, response)
	}
}

// statusOf decodes only the status of a CheckResponse.
func statusOf(response []byte) (codes.Code, error) {
	var found status.Status
	for len(response) > 0 {
		number, kind, length := protowire.ConsumeField(response)
		if length < 0 {
			return 0, protowire.ParseError(length)
		}
		if number == 1 && kind == protowire.BytesType {
			value, _ := protowire.ConsumeBytes(response[1:length])
			if err := proto.Unmarshal(value, &found); err != nil {
				return 0, err
			}
		}
		response = response[length:]
	}
	return codes.Code(found.GetCode()), nil
}

// verify holds an answer to the sample's verdict, and an allow to the caller's id.
func (c *benchCase) verify(s *sample, allowed bool, answer []byte) error {
	caller, want := s.caller, s.allowed
	if c.key == floorKey {
		caller, want = 0, true
	}
	if allowed != want || allowed && !c.foreign && !bytes.Contains(answer, []byte(userID(caller))) {
		return fmt.Errorf("wrong answer to %s %s from user-%d, who should be allowed: %t: %q", s.request.Method, s.request.Path, s.caller, want, answer)
	}
	return nil
}

// clientsOf returns an HTTP/2 client for each caller, with a connection that lasts.
func clientsOf(w *workload) []*http.Client {
	clients := make([]*http.Client, callers)
	for n := range clients {
		transport := &http.Transport{TLSClientConfig: w.lab.TLS(w.certificates[n]), ForceAttemptHTTP2: true, MaxConnsPerHost: 1}
		w.lab.Defer(transport.CloseIdleConnections)
		clients[n] = &http.Client{Transport: transport, Timeout: harness.Patience}
	}
	return clients
}

func send(client *http.Client, url string, r harness.Request) (statusCode int, body []byte, err error) {
	request, err := http.NewRequest(r.Method, url+r.Path, strings.NewReader(r.Body))
	if err != nil {
		return 0, nil, err
	}
	request.Host = r.Host
	for _, line := range r.Headers {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Set(name, value)
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	return response.StatusCode, body, err
}

// throughEnvoy calls a case's server by way of manifests/envoy/edge.yaml, over mTLS.
func throughEnvoy(w *workload, c *benchCase) call {
	envoy := w.lab.Envoy(harness.EnvoyOptions{Keyway: c.address, Edits: []harness.Edit{harness.Patch(harness.Manager, "access_log: null")}})
	clients := clientsOf(w)
	ask := func(s *sample, n uint64) error {
		request := s.request
		request.Path = strings.Replace(request.Path, idMark, string(resourceID(n)), 1)
		code, body, err := send(clients[s.caller], envoy.URL(), request)
		if err != nil || code != http.StatusOK && code != http.StatusForbidden {
			return fmt.Errorf("through Envoy the status is %d (%w): %s", code, err, body)
		}
		return c.verify(s, code == http.StatusOK, body)
	}
	// Every handshake is made before anything is measured.
	connected := map[int]bool{}
	for i := range c.samples {
		if s := &c.samples[i]; !connected[s.caller] {
			connected[s.caller] = true
			w.lab.Must(ask(s, 0))
		}
	}
	return func(n uint64) error { return ask(&c.samples[n%sampleCount], n) }
}
