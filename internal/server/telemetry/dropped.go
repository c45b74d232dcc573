package telemetry

import (
	"log/slog"
	"sync"

	"github.com/keyway/keyway/internal/decision"
)

// maxDroppedEdits bounds the warnings, since a policy may take a header's spelling from the request.
const maxDroppedEdits = 1000

// droppedEdits warns once of each edit that a policy asks for in vain.
type droppedEdits struct {
	mutex sync.Mutex
	seen  map[droppedEdit]bool
}

type droppedEdit struct{ service, policyHash, what string }

func (d *droppedEdits) report(log *slog.Logger, outcome *decision.Outcome) {
	for _, what := range outcome.Dropped() {
		if d.isNew(droppedEdit{outcome.Service, outcome.PolicyHash, clip(what)}) {
			log.Warn("a policy's edit was dropped, because keyway keeps that name for itself", "service", outcome.Service, "rule", outcome.Rule, "edit", clip(what))
		}
	}
}

func (d *droppedEdits) isNew(edit droppedEdit) bool {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	if d.seen[edit] || len(d.seen) == maxDroppedEdits {
		return false
	}
	if d.seen == nil {
		d.seen = map[droppedEdit]bool{}
	}
	d.seen[edit] = true
	return true
}
