package extauthz

import (
	"context"
	"errors"
	"net"
	"runtime"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	grpcproto "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/reflection"
)

const (
	serviceName = "envoy.service.auth.v3.Authorization"

	// maxCheckSize is the largest check that is decided. gRPC's own limit is
	// set far higher, because its refusal is an error, which can fail open.
	maxCheckSize   = 8 << 20
	maxMessageSize = 64 << 20

	maxStreamsPerConnection = 8192
	// Fixed flow-control windows spare the pings with which gRPC would tune them.
	streamWindow     = 1 << 20
	connectionWindow = 16 << 20
)

// Server serves Envoy's v3 Check and gRPC's health service.
type Server struct {
	grpc   *grpc.Server
	health *health.Server
}

// NewServer returns a server that asks decider, and reports itself healthy.
// The options are added to its own; grpc.Creds gives it TLS.
func NewServer(decider Decider, options ...grpc.ServerOption) *Server {
	s := &Server{health: health.NewServer(), grpc: grpc.NewServer(append([]grpc.ServerOption{
		grpc.ForceServerCodecV2(codec{encoding.GetCodecV2(grpcproto.Name)}),
		grpc.MaxRecvMsgSize(maxMessageSize),
		grpc.MaxConcurrentStreams(maxStreamsPerConnection),
		grpc.StaticStreamWindowSize(streamWindow),
		grpc.StaticConnWindowSize(connectionWindow),
		// Workers keep their grown stacks; with none free, gRPC starts a goroutine.
		grpc.NumStreamWorkers(uint32(64 * runtime.GOMAXPROCS(0))), // A small count.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}),
		grpc.ConnectionTimeout(10 * time.Second),
	}, options...)...)}
	s.grpc.RegisterService(&grpc.ServiceDesc{
		ServiceName: serviceName,
		Methods:     []grpc.MethodDesc{{MethodName: "Check", Handler: checkHandler(decider)}},
		Metadata:    "envoy/service/auth/v3/external_auth.proto",
	}, nil)
	grpc_health_v1.RegisterHealthServer(s.grpc, s.health)
	reflection.Register(s.grpc)
	s.SetReady(true)
	return s
}

// Serve answers checks on a TCP or unix listener until Shutdown, and then returns nil.
func (s *Server) Serve(listener net.Listener) error {
	if err := s.grpc.Serve(batchingListener{listener}); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}

// SetReady sets what the health service reports. Checks are answered either way.
func (s *Server) SetReady(ready bool) {
	status := grpc_health_v1.HealthCheckResponse_NOT_SERVING
	if ready {
		status = grpc_health_v1.HealthCheckResponse_SERVING
	}
	s.health.SetServingStatus("", status)
	s.health.SetServingStatus(serviceName, status)
}

// Shutdown stops taking checks and waits for those in progress. If ctx ends
// first, it closes the connections and returns the context's error.
func (s *Server) Shutdown(ctx context.Context) error {
	s.health.Shutdown()
	stopForcing := context.AfterFunc(ctx, s.grpc.Stop)
	s.grpc.GracefulStop()
	if stopForcing() {
		return nil
	}
	return ctx.Err()
}

// call is one check, laid out so that a usual one takes a single allocation.
type call struct {
	request  Request
	tooLarge bool
	response mem.BufferSlice
	headers  [12]Header
	buffers  [1]mem.Buffer
}

func (c *call) answer(ctx context.Context, decider Decider) {
	c.request.Headers = c.headers[:0]
	decoder := requestDecoder{Request: &c.request}
	decoder.decode()
	var decision Decision
	switch {
	case c.tooLarge || decoder.malformed:
		decision = refuse(ctx, decider, &c.request, errMalformedCheck)
	case !decoder.isHTTP:
		decision = decideConnection(ctx, decider, &c.request)
	default:
		decision = decide(ctx, decider, &c.request)
	}
	buffer := responses.Get(0)
	*buffer = appendResponse(*buffer, &decision, &c.request)
	c.response = append(c.buffers[:0], mem.NewBuffer(buffer, responses))
}

// bufferPool lends the buffers of responses, which gRPC gives back once it has sent them.
type bufferPool struct{ pool sync.Pool }

// responseRoom holds a usual response, and is over the size below which gRPC gives no buffer back.
const responseRoom = 4 << 10

var responses = &bufferPool{sync.Pool{New: func() any { return new(make([]byte, 0, responseRoom)) }}}

func (p *bufferPool) Get(length int) *[]byte {
	buffer := p.pool.Get().(*[]byte)
	*buffer = append((*buffer)[:0], make([]byte, length)...)
	return buffer
}

func (p *bufferPool) Put(buffer *[]byte) {
	if cap(*buffer) <= 4*responseRoom {
		p.pool.Put(buffer)
	}
}

func checkHandler(decider Decider) grpc.MethodHandler {
	info := &grpc.UnaryServerInfo{FullMethod: "/" + serviceName + "/Check"}
	return func(_ any, ctx context.Context, receive func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
		c := new(call)
		if err := receive(c); err != nil {
			return nil, err
		}
		if intercept == nil {
			c.answer(ctx, decider)
			return c, nil
		}
		return intercept(ctx, &c.request, info, func(ctx context.Context, _ any) (any, error) {
			c.answer(ctx, decider)
			return c, nil
		})
	}
}

// codec leaves checks encoded, and every other message to protobuf.
type codec struct{ encoding.CodecV2 }

func (c codec) Marshal(message any) (mem.BufferSlice, error) {
	if check, ok := message.(*call); ok {
		return check.response, nil
	}
	return c.CodecV2.Marshal(message)
}

func (c codec) Unmarshal(data mem.BufferSlice, message any) error {
	check, ok := message.(*call)
	if !ok {
		return c.CodecV2.Unmarshal(data, message)
	}
	if check.tooLarge = data.Len() > maxCheckSize; !check.tooLarge {
		var wire strings.Builder
		wire.Grow(data.Len())
		for _, buffer := range data {
			wire.Write(buffer.ReadOnlyData())
		}
		check.request.wire = wire.String()
	}
	return nil
}
