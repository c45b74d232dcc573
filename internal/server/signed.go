package server

import (
	"context"
	"sync"
)

// pollSigned keeps the revocation lists and the signing certificates of the
// generation in force current, and moves on whenever another is installed.
func (s *server) pollSigned(ctx context.Context, installed <-chan struct{}) {
	for ctx.Err() == nil {
		inForce, replace := context.WithCancel(ctx)
		var polling sync.WaitGroup
		engine := s.current.Load().engine
		polling.Go(func() { engine.Trust().Run(inForce, s.log) })
		if verifier := engine.Tokens().Signed; verifier != nil {
			polling.Go(func() { verifier.Run(inForce, s.log) })
		}
		select {
		case <-installed:
		case <-ctx.Done():
		}
		replace()
		polling.Wait()
	}
}
