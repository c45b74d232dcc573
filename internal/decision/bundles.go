package decision

import (
	"strings"

	"github.com/keyway/keyway/internal/policy"
)

// Succeed takes over what the unchanged policies of the Engine that e replaces have
// fetched and verified. Call it before e decides anything.
func (e *Engine) Succeed(previous *Engine) {
	for name, svc := range e.services.byName {
		if earlier := previous.services.byName[name]; earlier != nil {
			svc.policy.Succeed(earlier.policy)
		}
	}
}

// Bundles lists the bundles in force for one of the Engine's services.
func (e *Engine) Bundles(service string) []policy.Bundle {
	return e.services.byName[service].policy.Bundles()
}

// bundleRevisions is for Outcome.BundleRevision.
func bundleRevisions(set *policy.Set) string {
	var revisions []string
	for _, bundle := range set.Bundles() {
		revisions = append(revisions, bundle.Revision)
	}
	return strings.Join(revisions, ",")
}
