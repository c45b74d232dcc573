// Command keyway is an external authorization server for Envoy and Istio.
package main

import (
	"os"

	"github.com/keyway/keyway/internal/cli"
)

func main() {
	os.Exit(cli.Run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
