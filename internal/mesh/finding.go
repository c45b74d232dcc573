package mesh

import (
	"fmt"
	"slices"
	"strings"
)

// Effect is what a finding does to traffic.
type Effect string

// The values of Effect.
const (
	// Bypass lets a request get round keyway, or pass for another's.
	Bypass Effect = "bypass"
	// Outage refuses requests that should pass.
	Outage Effect = "outage"
)

type code struct {
	name   string
	effect Effect
}

// Programs match on these names, so they never change.
var (
	portNotCovered         = code{"port_not_covered", Bypass}
	servicePortListed      = code{"service_port_listed", Bypass}
	partialRule            = code{"partial_rule", Bypass}
	selectorMatchesNothing = code{"selector_matches_nothing", Bypass}
	workloadNotChecked     = code{"workload_not_checked", Bypass}
	notIntercepted         = code{"not_intercepted", Bypass}
	permissiveMTLS         = code{"permissive_mtls", Bypass}
	tcpRouteFromGateway    = code{"tcp_route_from_gateway", Bypass}
	reachableRoundGateway  = code{"reachable_round_gateway", Bypass}
	reachableRoundWaypoint = code{"reachable_round_waypoint", Bypass}
	providerFailsOpen      = code{"provider_fails_open", Bypass}
	providerMissing        = code{"provider_missing", Outage}
	selectorMatchesKeyway  = code{"selector_matches_keyway", Outage}
	sidecarHidesKeyway     = code{"sidecar_hides_keyway", Outage}
	proxyNotAdmitted       = code{"proxy_not_admitted", Outage}
	destinationNotNamed    = code{"destination_not_named", Outage}
	tcpPortChecked         = code{"tcp_port_checked", Outage}
	waypointHidesCaller    = code{"waypoint_hides_caller", Outage}
)

// Finding is one mistake.
type Finding struct {
	Code   string `json:"code"`
	Effect Effect `json:"effect"`
	// Object is the one to look at, as "Kind namespace/name", and Source its file and line.
	Object string `json:"object"`
	Source string `json:"source"`
	// Message gives the cause and the consequence.
	Message string `json:"message"`
	Fix     string `json:"fix"`
}

// Report is the result of a check. No list is nil.
type Report struct {
	Findings []Finding `json:"findings"`
	// NotGiven lists the kinds of object that the checks read and the input lacks.
	NotGiven []string `json:"not_given"`
	// Notes say what could not be judged.
	Notes []string `json:"notes"`
}

// Accept turns the findings that CODE=NAMESPACE/NAME names into notes.
func (r *Report) Accept(which string) error {
	code, name, _ := strings.Cut(which, "=")
	if code == "" || !strings.Contains(name, "/") {
		return fmt.Errorf("%q is not CODE=NAMESPACE/NAME, such as port_not_covered=shop/keyway-orders", which)
	}
	notes := len(r.Notes)
	r.Findings = slices.DeleteFunc(r.Findings, func(f Finding) bool {
		meant := f.Code == code && strings.HasSuffix(f.Object, " "+name)
		if meant {
			r.Notes = append(r.Notes, fmt.Sprintf("accepted %s in %s: %s", f.Code, f.Object, f.Message))
		}
		return meant
	})
	if len(r.Notes) == notes {
		r.Notes = append(r.Notes, fmt.Sprintf("%s is accepted, but was not found", which))
	}
	return nil
}

// find records a finding, once however many pods share it.
func (c *cluster) find(what code, in object, message, fix string) {
	finding := Finding{what.name, what.effect, in.String(), in.at.String(), message, fix}
	if !slices.Contains(c.report.Findings, finding) {
		c.report.Findings = append(c.report.Findings, finding)
	}
}

func (c *cluster) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(c.report.Notes, text) {
		c.report.Notes = append(c.report.Notes, text)
	}
}
