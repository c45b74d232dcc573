package extauthz

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"testing"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"github.com/onsi/gomega"
	"google.golang.org/protobuf/proto"
)

func sampleCheck() []byte {
	return marshal(&authv3.CheckRequest{Attributes: &authv3.AttributeContext{
		Source:            &authv3.AttributeContext_Peer{Principal: "source", Certificate: "pem", Service: "other"},
		Destination:       &authv3.AttributeContext_Peer{Principal: "destination"},
		ContextExtensions: map[string]string{"service": "orders"},
		Request: &authv3.AttributeContext_Request{Http: &authv3.AttributeContext_HttpRequest{
			Id: "1", Method: "GET", Host: "host", Path: "/path", Size: -1, Body: "body", Headers: map[string]string{"a": "1", "b": ""},
			HeaderMap: &corev3.HeaderMap{Headers: []*corev3.HeaderValue{{Key: "c", RawValue: []byte{0xff}}}},
		}},
	}})
}

// FuzzDecodeCheck holds the hand-written decoder to the generated one.
func FuzzDecodeCheck(f *testing.F) {
	f.Add(sampleCheck())
	f.Fuzz(func(t *testing.T, wire []byte) {
		ours := requestDecoder{Request: &Request{wire: string(wire)}}
		ours.decode()
		var check authv3.CheckRequest
		if proto.Unmarshal(wire, &check) != nil || ours.malformed {
			return
		}
		g, attributes := gomega.NewWithT(t), check.GetAttributes()
		request := attributes.GetRequest().GetHttp()
		g.Expect(ours.isHTTP).To(gomega.Equal(request != nil))
		g.Expect([]string{ours.Method, ours.Host, ours.Path, ours.SourcePrincipal, ours.SourceCertificate, ours.DestinationPrincipal}).To(gomega.Equal([]string{
			request.GetMethod(), request.GetHost(), request.GetPath(),
			attributes.GetSource().GetPrincipal(), attributes.GetSource().GetCertificate(), attributes.GetDestination().GetPrincipal(),
		}))
		g.Expect(ours.ContextExtensions).To(gomega.Equal(attributes.GetContextExtensions()))
		for name, value := range request.GetHeaders() {
			g.Expect(ours.Headers).To(gomega.ContainElement(Header{strings.ToLower(name), value}))
		}
	})
}

type fixedDecider Decision

func (d *fixedDecider) Decide(context.Context, *Request) Decision { return Decision(*d) }

func TestAnsweringDoesNotAllocate(t *testing.T) {
	g := gomega.NewWithT(t)
	headers, err := NewIdentityHeaders(&Identity{User: Ref{ID: "u"}})
	g.Expect(err).NotTo(gomega.HaveOccurred())
	decider := &fixedDecider{Allowed: true, Reason: "allowed", Identity: headers}
	wire := string(marshal(&authv3.CheckRequest{Attributes: &authv3.AttributeContext{Request: &authv3.AttributeContext_Request{
		Http: &authv3.AttributeContext_HttpRequest{Method: "GET", Path: "/", Headers: map[string]string{"x-a": "1", "x-b3-id": "2"}},
	}}}))
	c, ctx := new(call), t.Context()
	counts := make([]float64, 201)
	for i := range counts {
		counts[i] = testing.AllocsPerRun(1, func() {
			*c = call{request: Request{wire: wire}}
			c.answer(ctx, decider)
			c.response.Free()
		})
	}
	// The median, since under the race detector sync.Pool drops a quarter of what it is given.
	slices.Sort(counts)
	g.Expect(counts[len(counts)/2]).To(gomega.BeZero())
}

func TestUnescapeIsPathUnescape(t *testing.T) {
	g := gomega.NewWithT(t)
	pieces := []string{"", "%", "0", "a", "F", "g", "+", "-", "_", "%25", "\xff"}
	for n := range 11 * 11 * 11 * 11 {
		text := pieces[n%11] + pieces[n/11%11] + pieces[n/121%11] + pieces[n/1331]
		want, wantErr := url.PathUnescape(text)
		got, err := unescape(text)
		g.Expect([]any{got, err}).To(gomega.Equal([]any{want, wantErr}), text)
	}
}
