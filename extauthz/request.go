package extauthz

import (
	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"
)

// Header is one HTTP header.
type Header struct{ Name, Value string }

// Request is the HTTP request that Envoy asks about.
//
// Its strings share the memory of the whole check, so clone any that you keep.
type Request struct {
	Method string
	Host   string
	// Path is the request target as sent: undecoded, with its query.
	Path string
	// Headers have lower-case names. A name may repeat.
	Headers []Header
	// Body is what Envoy buffered of the body, if it is set to send any.
	Body []byte
	// SourcePrincipal names the direct peer: the first URI SAN of its
	// certificate, else the first DNS SAN, else the subject.
	SourcePrincipal string
	// SourceCertificate is the direct peer's certificate as percent-encoded PEM.
	SourceCertificate string
	// SourceAddress is the IP address of the direct peer, or "" if there is none.
	SourceAddress string
	// DestinationPrincipal names the proxy's own certificate in the same way.
	DestinationPrincipal string
	// ContextExtensions are the settings of Envoy's route.
	ContextExtensions map[string]string
	// HTTPMode marks a check that came over HTTP. It has no principals, addresses,
	// context extensions or metadata, and lacks those headers, such as Content-Length,
	// over which Envoy writes its own.
	HTTPMode bool
	// MaxBodyBytes is the most that Envoy buffers of a body, or 0. A check does
	// not tell, so a Decider that knows sets it.
	MaxBodyBytes int

	wire        string // the CheckRequest as received, if it came over gRPC
	hasMetadata bool
	decoded     *authv3.CheckRequest
}

// Header returns the value of the header with this lower-case name, or "".
// Repeats are joined with commas, as Envoy joins them.
func (r *Request) Header(name string) string {
	value, found := "", false
	for i := range r.Headers {
		switch header := &r.Headers[i]; {
		case header.Name != name:
		case found:
			value += "," + header.Value
		default:
			value, found = header.Value, true
		}
	}
	return value
}

// Metadata returns the dynamic metadata that an earlier filter left in a
// namespace, or nil. Envoy sends only its metadata_context_namespaces.
func (r *Request) Metadata(namespace string) *structpb.Struct {
	if !r.hasMetadata {
		return nil
	}
	return r.Proto().GetAttributes().GetMetadataContext().GetFilterMetadata()[namespace]
}

// Proto returns the whole check, decoding it on first use. For a request that
// did not come over gRPC, it holds what the fields hold. Do not change it.
func (r *Request) Proto() *authv3.CheckRequest {
	if r.decoded != nil {
		return r.decoded
	}
	r.decoded = &authv3.CheckRequest{}
	if r.wire == "" || proto.Unmarshal([]byte(r.wire), r.decoded) != nil {
		r.decoded = r.toProto()
	}
	return r.decoded
}

func (r *Request) toProto() *authv3.CheckRequest {
	headers := make(map[string]string, len(r.Headers))
	for _, header := range r.Headers {
		headers[header.Name] = r.Header(header.Name)
	}
	var source *corev3.Address
	if r.SourceAddress != "" {
		source = &corev3.Address{Address: &corev3.Address_SocketAddress{SocketAddress: &corev3.SocketAddress{Address: r.SourceAddress}}}
	}
	return &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
		Source:            &authv3.AttributeContext_Peer{Principal: r.SourcePrincipal, Certificate: r.SourceCertificate, Address: source},
		Destination:       &authv3.AttributeContext_Peer{Principal: r.DestinationPrincipal},
		ContextExtensions: r.ContextExtensions,
		Request: &authv3.AttributeContext_Request{Http: &authv3.AttributeContext_HttpRequest{
			Method: r.Method, Host: r.Host, Path: r.Path, Headers: headers, Body: string(r.Body), Size: int64(len(r.Body)),
		}},
	}}
}

// BodyIsText reports whether Envoy sent the body as a string, as it does without
// pack_as_bytes. It then puts ! in the place of bytes that are not UTF-8.
func (r *Request) BodyIsText() bool {
	return r.wire != "" && r.Proto().GetAttributes().GetRequest().GetHttp().GetBody() != ""
}
