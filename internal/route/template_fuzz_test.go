package route_test

import (
	"net/url"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/route"
)

// FuzzTemplate checks that escaped text stays text, and that a list of names splits into just those names.
func FuzzTemplate(f *testing.F) {
	f.Add("{{a}} {id}-{query.q}/{user(caller.user_id).domain_id}", "ops, admin")
	f.Add("{ body.a.b }{caller.roles}", " \"50%\"\r\n")
	routes := mustTable(f, config.Route{Path: "/{id}"})
	f.Fuzz(func(t *testing.T, text, name string) {
		caller := &extauthz.Identity{Groups: []string{name, text}, Roles: []string{name}}
		expand := func(template string) (string, error) {
			value, err := routes.Value(config.Template(template))
			if err != nil {
				return "", err
			}
			m := devca.Must(routes.Match("GET", "/7?q=1", false))
			return m.Expand(value, &extauthz.Request{Path: "/7?q=1"}, caller, directory.Empty())
		}
		_, _ = expand(text)
		if text == "" || name == "" || !utf8.ValidString(text) || !utf8.ValidString(name) {
			return
		}
		if got, err := expand(strings.NewReplacer("{", "{{", "}", "}}").Replace(text) + "{id}"); got != text+"7" {
			t.Fatalf("%q, escaped, gave %q, %v", text, got, err)
		}
		list := devca.Must(expand("{caller.groups}"))
		var names []string
		for item := range strings.SplitSeq(list, ",") {
			names = append(names, devca.Must(url.PathUnescape(strings.TrimSpace(item))))
		}
		if !slices.Equal(names, caller.Groups) || strings.ContainsFunc(list, unicode.IsControl) {
			t.Fatalf("%q were joined as %q", caller.Groups, list)
		}
	})
}

// FuzzPatterns checks that the order of two routes decides nothing, and that a variable's value is part of the path.
func FuzzPatterns(f *testing.F) {
	f.Add("/jobs/{id}:cancel", "/jobs/{id}", "/jobs/7%3Acancel")
	f.Add("/s/{name}.css", "/s/app.{type}", "/s/app.css")
	f.Add("/a/{rest...}", "/a/v{n}/", "/A/v1")
	f.Fuzz(func(t *testing.T, first, second, sent string) {
		a, b := config.Route{Path: first, Rule: []string{"a"}}, config.Route{Path: second, Rule: []string{"b"}}
		var outcomes [2]string
		for i, routes := range [][]config.Route{{a, b}, {b, a}} {
			table, err := route.NewTable(routes)
			if err != nil {
				outcomes[i] = "refused at load"
				continue
			}
			m, err := table.Match("GET", sent, false)
			if err != nil || table.CheckSpelling("GET", sent, m.Route) != nil {
				continue
			}
			outcomes[i] = m.Route.Config.Rule[0]
			path, _, _ := strings.Cut(sent, "?")
			target, _ := m.Target(&extauthz.Request{}, nil, nil)
			for _, field := range target {
				if !strings.Contains(devca.Must(url.PathUnescape(path)), field.Value) {
					t.Fatalf("%q under %s gave %v", sent, m.Route, field)
				}
			}
		}
		if outcomes[0] != outcomes[1] {
			t.Fatalf("%q is %q, and with the routes swapped %q", sent, outcomes[0], outcomes[1])
		}
	})
}
