//go:build neighbours

package integration_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// The agreement test's API, three times over: as keyway is told it, as the
// backends serve it, and as what alex, a member of the shop, may have them do.
const (
	agreementBodyLimit = 256
	agreementServices  = `
services:
  - {name: docs, hosts: [docs.test], routes: [{path: /*, public: true}]}
  - name: shop
    hosts: [shop.test]
    allow_encoded_slashes: true
    allow_jsessionid: true
    max_body_bytes: 256
    default_scope: user_project
    policy: {file: agreement.yaml, rego: [agreement.rego], timeout: 80s}
    routes:
      - {path: /*, public: true}
      - {method: GET, path: /admin, rule: admin}
      - {method: GET, path: /files, rule: admin}
      - {method: GET, path: /files/secret, rule: admin}
      - {method: GET, path: "/files/{rest...}", public: true}
      - {method: GET, path: "/users/{id}", public: true}
      - {method: DELETE, path: "/users/{id}", rule: admin}
      - {method: GET, path: "/users/{id}/keys", rule: own}
      - {method: GET, path: "/p/{project}/orders", rule: member}
      - {method: GET, path: "/p/{project}/notes/{rest...}", decision: data.shop.notes}
      - {method: POST, path: "/jobs/{id}", public: true}
      - {method: POST, path: "/jobs/{id}:cancel", rule: own}
      - {method: GET, path: "/static/{id}.css", public: true}
      - {method: GET, path: "/static/{id}.map.css", rule: admin}
      - {method: GET, path: "/static/{id}", rule: admin}
      - {method: GET, path: "/home/of-{id}", rule: own}
      - {method: GET, path: /search, decision: data.shop.unowned, target: {owner: "{query.owner}"}}
      - {method: GET, path: /reports, decision: data.shop.reports}
      - {method: POST, path: /things, decision: data.shop.unowned, target: {owner: "{body.owner}"}}
      - {method: POST, path: /orders, decision: data.shop.orders}
      - {method: [POST, DELETE], path: /accounts, decision: data.shop.accounts}
`
	agreementRules = `{admin: "role:admin", own: "user_name:%(id)s", member: "role:member and project_id:%(project)s"}`
	agreementRego  = `package shop

notes if input.target.project != "bank"

unowned if not input.target.owner == "root"

reports if not secret

secret if input.request.query.level[0] == "secret"

orders if {
	order := input.request.body
	order.total <= 500
	not costly(order)
}

costly(order) if {
	some item in order.items
	item.price > 500
}

accounts if not input.parsed_body.admin
`
)

// understood is what a backend made of a request.
type understood struct {
	Handler             string
	Values, Query, Body map[string]any
}

type agreementRoute struct {
	Method  string `json:"method"`
	Path    string `json:"path"`
	Handler string `json:"handler"`
	allows  func(understood) bool
}

func never(understood) bool  { return false }
func always(understood) bool { return true }

func exceeds(value any) bool {
	number, _ := strconv.ParseFloat(fmt.Sprint(value), 64)
	return number > 500
}

func makesNoAdmin(u understood) bool { return u.Body["admin"] == nil || u.Body["admin"] == false }

// agreementRoutes has the specific before the general, which Express needs.
var agreementRoutes = []agreementRoute{
	{"GET", "/admin", "admin", never},
	{"GET", "/files", "list files", never},
	{"GET", "/files/secret", "secret file", never},
	{"GET", "/files/{rest...}", "file", always},
	{"GET", "/users/{id}", "user", always},
	{"DELETE", "/users/{id}", "delete user", never},
	{"GET", "/users/{id}/keys", "keys", func(u understood) bool { return u.Values["id"] == "alex" }},
	{"GET", "/p/{project}/orders", "orders", func(u understood) bool { return u.Values["project"] == "shop" }},
	{"GET", "/p/{project}/notes/{rest...}", "notes", func(u understood) bool { return u.Values["project"] != "bank" }},
	{"POST", "/jobs/{id}:cancel", "cancel", func(u understood) bool { return u.Values["id"] == "alex" }},
	{"POST", "/jobs/{id}", "job", always},
	{"GET", "/static/{id}.map.css", "source map", never},
	{"GET", "/static/{id}.css", "style", always},
	{"GET", "/static/{id}", "other asset", never},
	{"GET", "/home/of-{id}", "home", func(u understood) bool { return u.Values["id"] == "alex" }},
	{"GET", "/search", "search", func(u understood) bool { return u.Query["owner"] != "root" }},
	{"GET", "/reports", "reports", func(u understood) bool { return u.Query["level"] != "secret" }},
	{"POST", "/things", "create thing", func(u understood) bool { return u.Body["owner"] != "root" }},
	{"POST", "/orders", "create order", func(u understood) bool {
		items, _ := u.Body["items"].([]any)
		for _, item := range items {
			if fields, _ := item.(map[string]any); exceeds(fields["price"]) {
				return false
			}
		}
		return !exceeds(u.Body["total"])
	}},
	{"POST", "/accounts", "create account", makesNoAdmin},
	{"DELETE", "/accounts", "delete accounts", makesNoAdmin},
}

func (u understood) isAllowed() bool {
	for _, route := range agreementRoutes {
		if route.Handler == u.Handler {
			return route.allows(u)
		}
	}
	return false
}

// agreementBackends starts the API in each framework, and returns their addresses.
func agreementBackends(lab *harness.Lab) map[string]string {
	addresses := map[string]string{"go": goBackend(lab), "flask": lab.FreeAddress(), "express": lab.FreeAddress()}
	routes := string(devca.Must(json.Marshal(agreementRoutes)))
	flask := exec.Command(lab.Tool("python/bin/python"), "-B", lab.Source("integration/testdata/agreement/flask_app.py"), harness.Port(addresses["flask"]), routes)
	express := exec.Command("node", lab.Source("integration/testdata/agreement/express_app.js"), harness.Port(addresses["express"]), routes)
	express.Env = append(os.Environ(), "NODE_PATH="+lab.Tool("express/node_modules"))
	for name, process := range map[string]*harness.Process{"flask": lab.Start("flask", flask), "express": lab.Start("express", express)} {
		process.Await("listen", func() bool { return harness.Listening(addresses[name]) })
	}
	return addresses
}

var pathParameter = regexp.MustCompile(`;[^/]*`)

// goBackend decodes into a struct, so it ignores the case of keys, and like most Go services the Content-Type.
func goBackend(lab *harness.Lab) string {
	first := func(values url.Values) map[string]any {
		firsts := map[string]any{}
		for key := range values {
			firsts[key] = values.Get(key)
		}
		return firsts
	}
	// ServeMux takes only whole segments, so the routes of one pattern are told apart by hand, in their order.
	byPattern, partial := map[string][]agreementRoute{}, regexp.MustCompile(`([^/]*)\{id\}([^/]*)$`)
	for _, route := range agreementRoutes {
		pattern := route.Method + " " + partial.ReplaceAllString(route.Path, "{id}")
		byPattern[pattern] = append(byPattern[pattern], route)
	}
	choose := func(routes []agreementRoute, r *http.Request) (agreementRoute, bool) {
		for _, route := range routes {
			affixes := partial.FindStringSubmatch(route.Path)
			if affixes == nil {
				return route, true
			}
			rest, starts := strings.CutPrefix(r.PathValue("id"), affixes[1])
			if id, ends := strings.CutSuffix(rest, affixes[2]); starts && ends {
				r.SetPathValue("id", id)
				return route, true
			}
		}
		return agreementRoute{}, false
	}
	mux := http.NewServeMux()
	for pattern, routes := range byPattern {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			route, found := choose(routes, r)
			if !found {
				http.NotFound(w, r)
				return
			}
			var body struct {
				Total any `json:"total"`
				Owner any `json:"owner"`
				Admin any `json:"admin"`
				Items []struct {
					Price any `json:"price"`
				} `json:"items"`
			}
			text, _ := io.ReadAll(r.Body)
			_ = json.NewDecoder(strings.NewReader(string(text))).Decode(&body)
			values := map[string]string{"id": r.PathValue("id"), "project": r.PathValue("project")}
			report := map[string]any{"handler": route.Handler, "values": values, "query": first(r.URL.Query()), "body": body}
			w.Header().Set("X-Understood", string(devca.Must(json.Marshal(report))))
		})
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// It drops path parameters as a servlet container does, where the other backends keep them.
		if plain, err := url.ParseRequestURI(pathParameter.ReplaceAllString(r.URL.EscapedPath(), "")); err == nil {
			r.URL.Path, r.URL.RawPath = plain.Path, plain.RawPath
		}
		mux.ServeHTTP(w, r)
	}))
	lab.Defer(server.Close)
	return server.Listener.Addr().String()
}
