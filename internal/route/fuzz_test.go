package route_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/route"
)

func mustTable(tb testing.TB, routes ...config.Route) *route.Table {
	tb.Helper()
	t, err := route.NewTable(routes)
	if err != nil {
		tb.Fatal(err)
	}
	return t
}

// FuzzPath checks that a service which decodes and cleans an accepted path, and
// parses its query, sees what the route saw.
func FuzzPath(f *testing.F) {
	for _, seed := range []string{"/", "/admin/a", "/%61dmin/", "/a/../admin", "/a/%2e%2e/admin", "/a%2Fb", "/a;b", "//admin", "/a?id=1&id=2", "/a?%69d=+"} {
		f.Add(seed)
	}
	routes := mustTable(f,
		config.Route{Path: "/{rest...}", Target: map[string]config.Template{"id": "{query.id}"}},
		config.Route{Path: "/admin/*"})
	f.Fuzz(func(t *testing.T, sent string) {
		m, err := routes.Match("GET", sent, false)
		if err != nil {
			return
		}
		rawPath, rawQuery, _ := strings.Cut(sent, "?")
		decoded, err := url.PathUnescape(rawPath)
		cleaned := path.Clean(strings.ReplaceAll(decoded, `\`, "/"))
		if err != nil || cleaned != decoded && cleaned+"/" != decoded {
			t.Fatalf("%q was accepted, but a service reads %q (%v)", sent, cleaned, err)
		}
		if isAdmin := strings.HasPrefix(cleaned+"/", "/admin/"); isAdmin != (m.Route.Index == 1) {
			t.Fatalf("%q matched %s", sent, m.Route)
		}
		target, err := m.Target(&extauthz.Request{}, nil, nil)
		if rest, ok := target.Get("rest"); ok && rest != decoded[1:] {
			t.Fatalf("%q gave rest %q", sent, rest)
		}
		query, _ := url.ParseQuery(rawQuery) // Services skip bad pairs too.
		if id, ok := target.Get("id"); err == nil && ok && (len(query["id"]) != 1 || query.Get("id") != id) {
			t.Fatalf("%q gave id %q, but a service reads %q", sent, id, query["id"])
		}
	})
}

// FuzzBody checks that a value taken from a body is the one that encoding/json gives a service.
func FuzzBody(f *testing.F) {
	for _, seed := range []string{`{"a":{"id":"1"}}`, `{"a":{"id":"1","ID":"2"}}`, `{"a":[],"a":{"id":"1"}}`, `{"a"`} {
		f.Add([]byte(seed))
	}
	routes := mustTable(f, config.Route{Path: "/", Target: map[string]config.Template{"id": "{body.a.id}"}})
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := routes.Match("POST", "/", false)
		if err != nil {
			t.Fatal(err)
		}
		target, err := m.Target(&extauthz.Request{Body: body}, nil, nil)
		var service struct{ A struct{ ID string } }
		if err != nil || json.Unmarshal(body, &service) != nil {
			return
		}
		if id, _ := target.Get("id"); id != service.A.ID {
			t.Fatalf("%q gave %q, but a service reads %q", body, id, service.A.ID)
		}
	})
}

func manyRoutes(tb testing.TB, count int) *route.Table {
	tb.Helper()
	routes := make([]config.Route, count)
	for i := range routes {
		routes[i] = config.Route{Method: []string{"GET"}, Path: fmt.Sprintf("/v1/{project_id}/things%d/{id}", i)}
	}
	return mustTable(tb, routes...)
}

func matchAndTarget(tb testing.TB, routes *route.Table, req *extauthz.Request) { //nolint:thelper // It is what is measured.
	m, err := routes.Match("GET", "/v1/0b1c7f9e2d5a4c3b8e6f1a2b3c4d5e6f/things7/42?limit=10", false)
	if err != nil {
		tb.Fatal(err)
	}
	if target, err := m.Target(req, nil, nil); err != nil || len(target) != 2 {
		tb.Fatal(target, err)
	}
}

func TestMatchAllocatesOnlyTheTarget(t *testing.T) {
	routes, req := manyRoutes(t, 2000), &extauthz.Request{}
	if allocations := testing.AllocsPerRun(100, func() { matchAndTarget(t, routes, req) }); allocations > 1 {
		t.Errorf("%v allocations, want 1", allocations)
	}
}

func BenchmarkMatchAndTarget(b *testing.B) {
	for _, count := range []int{10, 2000} {
		b.Run(fmt.Sprint(count, " routes"), func(b *testing.B) {
			routes, req := manyRoutes(b, count), &extauthz.Request{}
			b.ReportAllocs()
			for b.Loop() {
				matchAndTarget(b, routes, req)
			}
		})
	}
}
