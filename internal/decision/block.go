package decision

import (
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/peer"
)

// checkBlocks refuses a blocked certificate, whatever else the request carries. A
// blocked user is refused where an identity is made.
func (p *pass) checkBlocks() error {
	if p.peer == nil {
		return p.checkProxyBlocks()
	}
	return p.peer.certificate.CheckBlocks(p.dir)
}

// checkProxyBlocks is for a request that has no certificate, or only those of trusted proxies.
func (p *pass) checkProxyBlocks() error {
	if !p.dir.HasBlocks() || p.peers.balancer.sent(p.request) {
		return nil
	}
	xfcc, principal, forwarded := p.request.Header(xfccHeader), p.request.SourcePrincipal, p.request.SourceCertificate
	// A key of four parts equals no caller's.
	proxy, err := p.peers.remembered(peerKeyOf(xfcc, principal, forwarded, ""), len(xfcc)+len(forwarded), func() (*peer.Certificate, error) {
		return p.trust.Farthest(xfcc, principal, forwarded)
	})
	if proxy == nil {
		return err
	}
	return proxy.certificate.CheckBlocks(p.dir)
}

// checkGatewayBlocks is for a peer in assertion.accept_from, of whose XFCC header only Envoy's own element counts.
func (p *pass) checkGatewayBlocks() error {
	if !p.dir.HasBlocks() {
		return nil
	}
	if block, certain, _ := p.dir.CertificateBlock(directory.CertificateFacts{SPIFFEIDs: []string{p.request.SourcePrincipal}}.Traits()); certain {
		return reason.Blocked.Deny("the gateway is refused by the %s", block)
	}
	xfcc := p.request.Header(xfccHeader)
	if xfcc == "" {
		return nil
	}
	// A key of one part equals no caller's.
	gateway, err := p.peers.remembered(peerKeyOf(xfcc), len(xfcc), func() (*peer.Certificate, error) { return peer.Last(xfcc) })
	if err != nil {
		return err
	}
	return gateway.certificate.CheckBlocks(p.dir)
}
