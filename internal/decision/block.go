package decision

// checkBlocks refuses a blocked certificate, whatever else the request carries. A
// blocked user is refused where an identity is made.
func (p *pass) checkBlocks() error {
	if p.peer == nil {
		return nil
	}
	return p.peer.certificate.CheckBlocks(p.dir)
}
