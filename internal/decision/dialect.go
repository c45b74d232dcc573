package decision

import (
	"cmp"
	"maps"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
)

// finishAsPlugin names the check for the log and Envoy's metadata, and keeps the
// metadata of a denial that is not enforced, as opa-envoy-plugin does.
func (p *pass) finishAsPlugin(o *Outcome) {
	o.DecisionID = uuid.NewString()
	if o.Code == reason.PolicyDenied && p.answer.Caveat != "" {
		o.Detail += "; parsed_body was null, because " + p.answer.Caveat
	}
	if p.request.HTTPMode {
		return // It has no metadata.
	}
	edits := *cmp.Or(o.Edits, &extauthz.Edits{}) // The policy's own are shared.
	if o.Shadow && o.Code == reason.PolicyDenied && p.answer.Edits != nil && (&extauthz.Decision{Edits: p.answer.Edits}).Check(p.request) == nil {
		edits.Metadata = p.answer.Edits.Metadata
	}
	fields := map[string]*structpb.Value{}
	maps.Copy(fields, edits.Metadata.GetFields())
	fields["decision_id"] = structpb.NewStringValue(o.DecisionID)
	edits.Metadata, o.Edits = &structpb.Struct{Fields: fields}, &edits
}

// noteDropped tells Explain what a policy asked for in vain.
func (p *pass) noteDropped(o *Outcome) {
	for _, what := range o.Dropped() {
		p.trace = append(p.trace, "dropped "+what+": keyway keeps that name for itself")
	}
}
