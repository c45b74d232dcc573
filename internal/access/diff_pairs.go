package access

import (
	"bytes"
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/textfile"
)

// routePair is the patterns of one shape on the two sides of a Diff. One may be nil.
type routePair struct {
	patterns [2]*pattern
	// shown is the newer of them.
	shown *pattern
	// same is set if nothing differs that decides it, and plain if callers of one likeness get one answer.
	same, plain bool
}

// pairRoutes also returns the texts that the plain routes name.
func pairRoutes(sides [2]*Survey) (pairs []*routePair, constants map[string]bool) {
	byShape := map[Route]*routePair{}
	for _, side := range []int{after, before} {
		for _, p := range sides[side].patterns("") {
			shape := Route{p.Service, p.Method, p.filled(nil).Path}
			// A variable and a wildcard are filled alike, and an authenticate_only service's rest is neither.
			if strings.HasSuffix(p.Path, "*") || strings.HasSuffix(p.Path, "...}") {
				shape.Path += "/" + strconv.FormatBool(p.endpoint.Route == nil)
			}
			if byShape[shape] == nil {
				byShape[shape] = &routePair{shown: p}
				pairs = append(pairs, byShape[shape])
			}
			byShape[shape].patterns[side] = p
		}
	}
	constants = map[string]bool{}
	allPlain := map[string]bool{}
	plain := map[*decision.Endpoint]bool{}
	for _, e := range slices.Concat(sides[before].inquirer.Endpoints(), sides[after].inquirer.Endpoints()) {
		texts, all := constantsOf(e)
		for _, text := range texts {
			constants[text] = true
		}
		earlier, seen := allPlain[e.Service.Name]
		plain[e], allPlain[e.Service.Name] = all, all && (earlier || !seen)
	}
	for _, pair := range pairs {
		if old, next := pair.patterns[before], pair.patterns[after]; old != nil && next != nil {
			pair.same, pair.plain = sameEndpoint(old.endpoint, next.endpoint), plain[old.endpoint] && plain[next.endpoint]
		} else {
			pair.plain = allPlain[pair.shown.Service] // On the other side, any route may take its requests.
		}
	}
	return pairs, constants
}

// constantsOf lists the texts with which a route can single out a caller, and reports whether there is no other way.
func constantsOf(e *decision.Endpoint) (texts []string, all bool) {
	all = true
	for _, c := range e.Checks {
		found, listed := c.Constants()
		texts, all = append(texts, found...), all && listed
	}
	for _, source := range e.Target {
		inLikeness := !source.Caller || strings.Contains(source.Template, "caller.user_")
		texts, all = append(texts, source.Template), all && inLikeness && (source.Plain || source.Directory)
	}
	s := e.Service.Scope
	if e.Route != nil {
		s = e.Route.Config.Scope
	}
	if s != nil {
		for _, text := range []config.Template{s.ProjectID, s.ProjectName, s.ProjectDomainID, s.ProjectDomainName, s.DomainID, s.DomainName} {
			whole := strings.LastIndex(string(text), "{") == 0 && strings.HasSuffix(string(text), "}")
			texts, all = append(texts, string(text)), all && (whole || !strings.ContainsAny(string(text), "{}"))
		}
	}
	return texts, all
}

func sameEndpoint(a, b *decision.Endpoint) bool {
	settings := func(e *decision.Endpoint) (route config.Route) {
		if e.Route != nil {
			route = e.Route.Config
			route.Position = textfile.Position{}
		}
		return route
	}
	return a.PolicyHash == b.PolicyHash && a.Shadow == b.Shadow && slices.Equal(a.Ways, b.Ways) && reflect.DeepEqual(settings(a), settings(b)) &&
		reflect.DeepEqual(a.Service.Scope, b.Service.Scope) && a.Service.OnUnknown == b.Service.OnUnknown && a.Service.DefaultScope == b.Service.DefaultScope
}

// choicesFor has the values that either side tells apart.
func (r *routePair) choicesFor(callers [2]*decision.Supposed) choices {
	c := r.shown.choicesFor(cmp.Or(callers[after], callers[before]))
	for side, p := range r.patterns {
		switch {
		case p != nil:
			own := p.choicesFor(callers[side])
			c.complete = c.complete && own.complete
			for i := range own.values {
				c.add(i, own.values[i]...)
			}
		case callers[side] != nil:
			for i := range c.values {
				c.add(i, ownValues(&callers[side].Identity)...)
			}
		}
	}
	return c
}

// likeness is all that a plain route can learn of a caller: the roles, the kind
// of scope, which of its ids and names are equal, and which of them are constants.
func likeness(callers [2]*decision.Supposed, constants map[string]bool) string {
	var key []byte
	seen := make([]string, 1, 32)
	for _, caller := range callers {
		if key = append(key, '|'); caller == nil {
			continue
		}
		id := &caller.Identity
		key = fmt.Appendf(key, "%q %t %t %t", id.Roles, id.System, id.AdminProject, caller.Ephemeral)
		for _, text := range [...]string{
			id.User.ID, id.User.Name, id.UserDomain.ID, id.UserDomain.Name, id.Project.ID, id.Project.Name,
			id.ProjectDomain.ID, id.ProjectDomain.Name, id.Domain.ID, id.Domain.Name, caller.DefaultProjectID,
		} {
			seen = append(seen, text)
			if key = append(key, byte(slices.Index(seen, text))); constants[text] {
				key = strconv.AppendQuote(key, text)
			}
		}
	}
	return string(key)
}

// mapsToGroups reports whether any mapping may put a caller in a group.
func mapsToGroups(dir *directory.Snapshot) bool {
	for mapping := range dir.Mappings() {
		if bytes.Contains(mapping.Rules, []byte(`"group`)) {
			return true
		}
	}
	return false
}

func sameLogins(a, b *directory.Snapshot) bool {
	return reflect.DeepEqual(slices.Collect(a.Providers()), slices.Collect(b.Providers())) &&
		slices.EqualFunc(slices.Collect(a.Mappings()), slices.Collect(b.Mappings()), func(a, b directory.Mapping) bool {
			return a.ID == b.ID && bytes.Equal(a.Rules, b.Rules)
		})
}
