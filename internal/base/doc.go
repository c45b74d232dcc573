// Package base groups what any other package may use, and that knows nothing of
// requests, users or policies: reason codes, a cache, suggestions, outbound
// calls and a development CA. Nothing here imports another subject.
package base
