package route

import (
	"errors"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/format/grpcbody"
	"github.com/keyway/keyway/internal/format/payload"
)

// UseDescriptors lets the routes read gRPC messages, and refuses a gRPC route that
// reads what these descriptors, which may be nil, do not describe. Call it before Match.
func (t *Table) UseDescriptors(descriptors *grpcbody.Descriptors) error {
	var errs []error
	for _, r := range t.routes {
		r.descriptors = descriptors
		for _, f := range r.target {
			for _, s := range f.value {
				for s.id != nil {
					s = *s.id
				}
				if r.Config.GRPC == "" || s.from != fromBody {
					continue
				}
				if err := descriptors.CheckField("/"+strings.TrimPrefix(r.Config.GRPC, "/"), s.keys); err != nil {
					errs = append(errs, r.Config.Position.Errorf("route %s: target %s: %w", r, f.key, err))
				}
			}
		}
	}
	return errors.Join(errs...)
}

func (r *Route) takesMessage(req *extauthz.Request) bool {
	return r.Config.GRPC != "" || len(r.actions) == 0 && payload.IsGRPC(req, r.descriptors)
}

func (r *Route) decodeMessage(req *extauthz.Request) (object, error) {
	message, err := payload.DecodeGRPC(req, r.descriptors)
	if err != nil {
		return nil, err
	}
	return message.Fields()
}
