package policy

// OverlooksOverride reports whether the Check is a decision that may go by the request's
// method, and does not read a header by which a service may take it for another.
func (c *Check) OverlooksOverride(header string) bool {
	decision, isDecision := c.kind.(*decisionCheck)
	if !isDecision {
		return false
	}
	r := decision.reach
	readsHeader := func(name string) bool {
		return r.reads("request.headers."+name) || r.reads("attributes.request.http.headers."+name)
	}
	return (r.touches("request.method") || r.touches("attributes.request.http.method") || readsHeader(":method")) && !readsHeader(header)
}
