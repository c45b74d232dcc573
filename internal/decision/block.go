package decision

import "github.com/keyway/keyway/internal/identity/peer"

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
