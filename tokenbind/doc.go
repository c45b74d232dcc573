// Package tokenbind issues and verifies OAuth 2.0 access tokens that are bound
// to a client certificate (RFC 8705), so that a stolen token is useless without
// the certificate's private key.
package tokenbind
