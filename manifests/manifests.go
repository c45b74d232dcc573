// Package manifests holds what people deploy. Go code reads from it only the
// file that `keyway init` hands out; it is not a public API.
package manifests

import _ "embed" // for go:embed

// EnvoyEdge is the text of envoy/edge.yaml.
//
//go:embed envoy/edge.yaml
var EnvoyEdge string
