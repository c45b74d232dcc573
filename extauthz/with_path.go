package extauthz

import (
	"slices"

	"google.golang.org/protobuf/proto"
)

// WithPath returns the request as it would be with another path and query.
func (r *Request) WithPath(path string) *Request {
	other := *r
	other.Path, other.Headers, other.decoded = path, slices.Clone(r.Headers), proto.CloneOf(r.Proto())
	for i := range other.Headers {
		if isPath(other.Headers[i]) {
			other.Headers[i].Value = path
		}
	}
	if http := other.decoded.GetAttributes().GetRequest().GetHttp(); http != nil {
		if http.Path = path; http.GetHeaders()[":path"] != "" {
			http.Headers[":path"] = path
		}
	}
	return &other
}
