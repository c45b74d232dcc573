package probe

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/identity/peer"
)

const (
	xfccHeader = "x-forwarded-client-cert"
	// outsider stands for a client whose address is not given. It is reserved for documentation (RFC 5737).
	outsider  = "192.0.2.1"
	requestID = "00000000-0000-4000-8000-000000000000"
)

// sanitized are the client's headers that an edge Envoy does not show.
var sanitized = []string{xfccHeader, "transfer-encoding", "x-envoy-internal", "x-envoy-external-address", "x-envoy-auth-partial-body"}

// addEnvoyParts gives a check what every one from Envoy has.
func addEnvoyParts(check *extauthz.Request, scheme string) {
	if check.SourceAddress != "" {
		check.Headers = append(check.Headers, extauthz.Header{Name: "x-forwarded-for", Value: check.SourceAddress})
	}
	check.SourceAddress = cmp.Or(check.SourceAddress, outsider)
	for _, header := range []extauthz.Header{
		{Name: ":authority", Value: check.Host}, {Name: ":method", Value: check.Method}, {Name: ":path", Value: check.Path}, {Name: ":scheme", Value: scheme},
		{Name: "x-forwarded-proto", Value: scheme}, {Name: "x-forwarded-for", Value: check.SourceAddress}, {Name: "x-request-id", Value: requestID},
		{Name: "x-envoy-external-address", Value: check.SourceAddress},
	} {
		if !slices.ContainsFunc(check.Headers, func(h extauthz.Header) bool { return h.Name == header.Name }) {
			check.Headers = append(check.Headers, header)
		}
	}
	// Envoy joins repeats.
	var joined []extauthz.Header
	for _, header := range check.Headers {
		if !slices.ContainsFunc(joined, func(h extauthz.Header) bool { return h.Name == header.Name }) {
			joined = append(joined, extauthz.Header{Name: header.Name, Value: check.Header(header.Name)})
		}
	}
	check.Headers = joined
	request := check.Proto().GetAttributes().GetRequest()
	request.Time, request.Http.Id, request.Http.Scheme, request.Http.Protocol = timestamppb.Now(), "1", scheme, "HTTP/1.1"
}

// IsMadeUp reports whether a header of a built check holds a stand-in for what its author did not give.
func IsMadeUp(header extauthz.Header) bool {
	return header.Value == outsider || header.Value == requestID
}

// withoutTrailingDot is strip_trailing_host_dot, which the shipped manifests set.
func withoutTrailingDot(host string) string {
	name, port, hasPort := strings.Cut(host, ":")
	if name = strings.TrimSuffix(name, "."); hasPort {
		return name + ":" + port
	}
	return name
}

// principalOf names the holder of a certificate as Envoy does: by its first URI,
// else its first DNS name, else its subject in ASCII.
func principalOf(xfcc string) string {
	certificate, err := peer.Last(xfcc)
	if err != nil {
		return "" // The decision says why.
	}
	attributes := certificate.Attributes()
	if names := slices.Concat(attributes["SSL_CLIENT_SAN_URI_0"], attributes["SSL_CLIENT_SAN_DNS_0"]); len(names) > 0 {
		return names[0]
	}
	var subject strings.Builder
	for _, c := range []byte(certificate.Subject) {
		if c < utf8.RuneSelf {
			subject.WriteByte(c)
		} else {
			fmt.Fprintf(&subject, `\%02X`, c)
		}
	}
	return subject.String()
}
