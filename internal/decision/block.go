package decision

import (
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/peer"
)

// findPeer finds the caller's certificate. It refuses one that is blocked, or a proxy's that is,
// whatever else the request carries. A blocked user is refused where an identity is made.
func (p *pass) findPeer() error {
	farthest, err := p.peers.find(p.request)
	if farthest == nil {
		return err
	}
	if !farthest.isProxy {
		p.peer = farthest
	}
	return farthest.certificate.CheckBlocks(p.dir)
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
