package decision

import (
	"cmp"
	"maps"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/keyway/keyway/extauthz"
)

// addDecisionID names the check for the log and Envoy's metadata, as opa-envoy-plugin does.
func (p *pass) addDecisionID(o *Outcome) {
	o.DecisionID = uuid.NewString()
	if p.request.HTTPMode {
		return // It has no metadata.
	}
	edits := *cmp.Or(o.Edits, &extauthz.Edits{}) // The policy's own are shared.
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
