package decision

import (
	"net/netip"
	"strconv"
	"strings"
)

// splitHost returns a request's host in lower case, without its port and
// brackets. It reports false for one that no client makes from a URL, which a
// proxy's matching may take apart in any way.
func splitHost(authority string) (host string, sound bool) {
	host, sound = authority, true
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		port, err := strconv.ParseUint(host[colon+1:], 10, 16)
		host, sound = host[:colon], err == nil && port > 0 && authority[colon+1] != '0' && colon > 0
	}
	if inner, bracketed := strings.CutPrefix(host, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		address, err := netip.ParseAddr(inner)
		return strings.ToLower(inner), sound && closed && err == nil && address.Is6() && address.Zone() == ""
	}
	for i := range len(host) {
		switch c := host[i]; {
		case c == '.':
			sound = sound && i > 0 && host[i-1] != '.'
		case c != '-' && c != '_' && (c < '0' || c > '9') && (c|0x20 < 'a' || c|0x20 > 'z'):
			sound = false
		}
	}
	return strings.ToLower(host), sound
}

// hostWarnings says where a request's host alone chooses between services.
func (s selector) hostWarnings() (warnings []string) {
	for _, destination := range keys(s.byDestination) {
		names := map[string]bool{}
		for _, svc := range s.byDestination[destination] {
			if svc != contested {
				names[strconv.Quote(svc.Name)] = true
			}
		}
		if len(names) > 1 {
			warnings = append(warnings, "the services "+strings.Join(keys(names), ", ")+" are told apart by host alone, which the caller chooses; "+
				"Envoy must route by the same hosts and ignore the port (ignore_port_in_host_matching), or name the service in a context extension")
		}
	}
	return warnings
}
