package decision

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/headername"
)

// balancer is a load balancer that ends TLS in front of Envoy. Its methods take nil for none.
type balancer struct {
	*config.Forwarded
	// headers are the certificate's and the chain's.
	headers []string
}

func newBalancer(settings *config.Forwarded) *balancer {
	if settings == nil {
		return nil
	}
	return &balancer{settings, []string{settings.Header, settings.Header + "-chain"}}
}

// sent goes by the address of Envoy's connection, which no header changes. HTTP mode has none.
func (b *balancer) sent(request *extauthz.Request) bool {
	if b == nil {
		return false
	}
	address, _ := netip.ParseAddr(request.SourceAddress)
	return slices.ContainsFunc(b.From, func(from config.ProxyAddress) bool { return from.Contains(address.Unmap()) })
}

// withoutForgeries adds to a policy's edits the removal of those of the balancer's headers that a client
// could have written. A backend may read client_cert as client-cert, which the balancer does not replace.
func (b *balancer) withoutForgeries(request *extauthz.Request, edits *extauthz.Edits) *extauthz.Edits {
	if b == nil {
		return edits
	}
	var forged []string
	if !b.sent(request) {
		forged = slices.Clone(b.headers)
	}
	for _, header := range request.Headers {
		if slices.ContainsFunc(b.headers, func(own string) bool { return own != header.Name && headername.Same(own, header.Name) }) {
			forged = append(forged, header.Name)
		}
	}
	if forged == nil {
		return edits
	}
	all := *cmp.Or(edits, &extauthz.Edits{})
	all.RemoveHeaders = append(forged, all.RemoveHeaders...)
	return &all
}

// whyAnonymous is empty if the balancer has no part in why a request has no certificate.
func (b *balancer) whyAnonymous(request *extauthz.Request) string {
	switch {
	case b.sent(request):
		return fmt.Sprintf("the request came from the load balancer at %s, with no client's certificate in %s", request.SourceAddress, b.Header)
	case b == nil || request.Header(b.Header) == "":
		return ""
	case request.SourceAddress == "":
		return b.Header + " is ignored, since the check does not say where the request came from; use Envoy's gRPC mode"
	}
	return fmt.Sprintf("%s is ignored from %s; if that is your load balancer, add it to certificates.forwarded.from (explain takes it as --source-address)", b.Header, request.SourceAddress)
}
