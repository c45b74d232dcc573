package telemetry

import "github.com/prometheus/client_golang/prometheus"

// BundleState is a bundle in force.
type BundleState struct {
	URL      string `json:"url"`
	Revision string `json:"revision"`
	// AgeSeconds is the time since it was last known to be the latest, or 0 for a local one.
	AgeSeconds float64 `json:"age_seconds"`
	// Error says why a later one may not be in force.
	Error string `json:"error,omitempty"`
}

func collectBundles(services []ServiceState, gauge func(name, help string, value float64, labels prometheus.Labels)) {
	staleness := 0.0
	for _, service := range services {
		for _, bundle := range service.Bundles {
			gauge("keyway_bundle_age_seconds", "Time since the bundle in force was last known to be the latest.", bundle.AgeSeconds,
				prometheus.Labels{"service": service.Name, "bundle": bundle.URL})
			gauge("keyway_bundle_info", "Always 1; the label gives the revision in force.", 1,
				prometheus.Labels{"service": service.Name, "bundle": bundle.URL, "revision": bundle.Revision})
			if bundle.Error != "" {
				staleness = max(staleness, bundle.AgeSeconds)
			}
		}
	}
	gauge("keyway_bundle_staleness_seconds", "The greatest age of a bundle whose source is unreachable or whose latest is refused, or 0.", staleness, nil)
}
