package route

import (
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
)

var (
	decodeSlashes = strings.NewReplacer("%2F", "/", "%2f", "/")
	manySlashes   = regexp.MustCompile(`//+`)
)

// CheckSpelling refuses a request that many services would read as another route
// than the one it matched, or with other values: by ignoring case or a trailing
// slash, taking %2F for a slash, or merging slashes. matched is nil for a service
// that lets unmatched requests through. The path must have passed [CheckPath].
func (t *Table) CheckSpelling(method, pathAndQuery string, matched *Route) error {
	path, _, _ := strings.Cut(pathAndQuery, "?")
	readings := []string{path}
	if strings.Contains(path, "%2F") || strings.Contains(path, "%2f") {
		decoded := decodeSlashes.Replace(path)
		readings = []string{path, decoded, manySlashes.ReplaceAllString(decoded, "/")}
	}
	for _, reading := range readings {
		err := t.checkReading(method, path, reading, matched)
		// A route that spells out its end is not a fall from the one that differs by a slash.
		if err == nil && (reading != path || matched == nil || matched.endsInWildcard()) {
			toggled, hadSlash := strings.CutSuffix(reading, "/")
			if !hadSlash {
				toggled += "/"
			}
			err = t.checkReading(method, path, toggled, matched)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *Table) checkReading(method, path, reading string, matched *Route) error {
	// A lenient match can hide the route that a strict service would take, so both count.
	for _, lenient := range [...]bool{true, false} {
		other := t.root.find(method, reading, lenient)
		if other == nil || other == matched && reading == path || matched != nil && !other.lacksValue(reading) && other.isCoveredBy(matched, reading, path) {
			if reading == path {
				break // The strict reading is the match itself.
			}
			continue
		}
		return reason.AmbiguousPath.Deny(
			"the service may read the path %.200q as %.200q, under %s; send it as that route spells it, or give it a route of its own", path, reading, other)
	}
	return nil
}

// lacksValue reports whether a path has nothing between a variable's affixes, which most services take for another route.
func (r *Route) lacksValue(path string) bool {
	for i, s := range r.segments {
		if s.length() > 0 && (&Match{Route: r, path: path}).variable(i) == "" {
			return true
		}
	}
	return false
}

func (r *Route) endsInWildcard() bool { return r.segments[len(r.segments)-1].kind == wildcard }

// isCoveredBy reports whether r would allow a reading of a path whenever matched allows the path.
func (r *Route) isCoveredBy(matched *Route, reading, path string) bool {
	if r != matched && r.Config.Public && r.Config.Decision == "" {
		return true
	}
	if r != matched && !reflect.DeepEqual(demands(r.Config), demands(matched.Config)) {
		return false
	}
	read, sent := Match{Route: r, path: reading}, Match{Route: matched, path: path}
	for i, s := range r.segments {
		if !s.isNamed() || s.kind == wildcard && r == matched {
			continue
		}
		if at := variableIndex(matched.segments, s.text); at < 0 || read.variable(i) != sent.variable(at) {
			return false
		}
	}
	// A value that only matched has could be what its policy allows on.
	return !slices.ContainsFunc(matched.segments, func(s segment) bool {
		return s.isNamed() && s.kind != wildcard && variableIndex(r.segments, s.text) < 0
	})
}

// demands is a route without what says which requests it is for.
func demands(settings config.Route) config.Route {
	var blank config.Route
	settings.Position, settings.Method, settings.Path, settings.GRPC = blank.Position, nil, "", ""
	return settings
}
