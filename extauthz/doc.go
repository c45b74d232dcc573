// Package extauthz speaks Envoy's external authorization protocol, over gRPC
// and HTTP, and leaves the deciding to a [Decider].
//
// It keeps three promises whatever the Decider does. Every failure is an
// explicit denial, never an error that Envoy's failure_mode_allow could turn
// into an allow. Every allowed request has each identity header of OpenStack's
// auth_token middleware overwritten or removed, in every spelling the client
// used. And no text can break out of a header.
//
// [ParseXFCC] reads the client certificates that Envoy forwards.
package extauthz
