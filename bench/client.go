package main

import (
	"bytes"
	"context"
	"fmt"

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
		request, response := s.encode(n), []byte(nil)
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

var userIDs = func() (ids [callers][]byte) {
	for n := range ids {
		ids[n] = []byte(userID(n))
	}
	return ids
}()

// verify holds an answer to the sample's verdict, and an allow to the caller's id.
func (c *benchCase) verify(s *sample, allowed bool, answer []byte) error {
	want := s.allowed || c.allowsAll
	if allowed != want || allowed && !c.nameless && !bytes.Contains(answer, userIDs[s.caller]) {
		return fmt.Errorf("wrong answer to %s %s from user-%d, who should be allowed: %t: %q", s.request.Method, s.request.Path, s.caller, want, answer)
	}
	return nil
}
