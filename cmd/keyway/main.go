// Command keyway is an external authorization server for Envoy and Istio.
//
// The API listener's TLS handshake is to take a negative serial number, as Envoy's does.
//
//go:debug x509negativeserial=1
package main

import (
	"os"

	"github.com/keyway/keyway/internal/cli"
)

func main() {
	os.Exit(cli.Run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
