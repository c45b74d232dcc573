package server

import (
	"fmt"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
)

// mappingWarnings lists what no certificate can meet, in the mappings that see only certificates.
func mappingWarnings(settings *config.Config, snapshot *directory.Snapshot) []string {
	seesCertificates, seesOthers := map[string]bool{}, map[string]bool{}
	if settings.API != nil {
		seesCertificates[settings.API.OAuth2Mapping] = true
	}
	for provider := range snapshot.Providers() {
		for protocol, id := range provider.Protocols {
			if protocol == settings.Certificates.Protocol {
				seesCertificates[id] = true
			} else {
				seesOthers[id] = true
			}
		}
	}
	var warnings []string
	for listed := range snapshot.Mappings() {
		if seesCertificates[listed.ID] && !seesOthers[listed.ID] {
			record, _ := snapshot.Mapping(listed.ID)
			for _, warning := range record.Compiled().CertificateWarnings() {
				warnings = append(warnings, fmt.Sprintf("%s: %s", record, warning))
			}
		}
	}
	return warnings
}
