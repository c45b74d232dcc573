package mirror_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"

	. "github.com/onsi/ginkgo/v2"
)

type fields = map[string]any

// cloud stands in for Keystone, to fail in ways that a real one does only with
// an LDAP tree, an old release or bad luck. The integration suite has a real one.
type cloud struct {
	*httptest.Server

	mu       sync.Mutex
	records  map[string][]fields // by the path that lists them
	requests []string
	// unlisted are the ids that listings leave out.
	unlisted []string
	// ignoresPaging is a release that knows no limit or marker.
	ignoresPaging bool
	// intercept may answer a request itself.
	intercept func(http.ResponseWriter, *http.Request) bool
}

func newCloud() *cloud {
	c := &cloud{records: map[string][]fields{}}
	c.add("domains", `"id": "default", "name": "Default", "enabled": true`)
	c.add("projects", `"id": "shop", "name": "shop", "domain_id": "default", "parent_id": "default", "enabled": true`)
	c.add("roles", `"id": "r", "name": "reader", "domain_id": null, "description": null`)
	c.add("roles", `"id": "m", "name": "member", "domain_id": null`)
	c.add("role_inferences", `"prior_role": {"id": "m"}, "implies": [{"id": "r"}]`)
	c.member("alex")
	c.Server = httptest.NewServer(c)
	DeferCleanup(c.Close)
	return c
}

func (c *cloud) add(path, format string, args ...any) {
	var record fields
	if err := json.Unmarshal(fmt.Appendf(nil, "{"+format+"}", args...), &record); err != nil {
		panic(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.records[path] = append(c.records[path], record)
}

// member adds a user who is a member of the project shop.
func (c *cloud) member(id string) {
	c.add("users", `"id": %q, "name": %[1]q, "domain_id": "default", "enabled": true`, id)
	c.grant("m", "user", id)
}

func (c *cloud) grant(role, kind, id string) {
	c.add("role_assignments", `"role": {"id": %q}, %q: {"id": %q}, "scope": {"project": {"id": "shop"}}`, role, kind, id)
}

// join puts a user in a group.
func (c *cloud) join(group, user string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	members, groups := "groups/"+group+"/users", "users/"+user+"/groups"
	c.records[members], c.records[groups] = append(c.records[members], c.find("users", user)), append(c.records[groups], c.find("groups", group))
}

func (c *cloud) find(path, id string) fields {
	return c.records[path][slices.IndexFunc(c.records[path], func(record fields) bool { return record["id"] == id })]
}

func (c *cloud) set(path, id, name string, value any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.find(path, id)[name] = value
}

// remove deletes the records of a listing whose JSON holds text.
func (c *cloud) remove(path, text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.records[path] = slices.DeleteFunc(c.records[path], func(record fields) bool {
		encoded, err := json.Marshal(record)
		return err == nil && strings.Contains(string(encoded), text)
	})
}

// asked counts the requests so far whose path and query hold text.
func (c *cloud) asked(text string) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Count(strings.Join(c.requests, "\n"), text)
}

// answer makes every request whose path and query hold text get this response.
func (c *cloud) answer(text string, status int, body string) {
	c.when(func(w http.ResponseWriter, r *http.Request) bool {
		if !strings.Contains(r.URL.RequestURI(), text) {
			return false
		}
		w.WriteHeader(status)
		fmt.Fprint(w, body)
		return true
	})
}

func (c *cloud) when(intercept func(http.ResponseWriter, *http.Request) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.intercept = intercept
}

func (c *cloud) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	intercept := c.intercept
	c.requests = append(c.requests, r.URL.RequestURI())
	c.mu.Unlock()
	if intercept != nil && intercept(w, r) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	status, body := c.respond(r)
	w.Header().Set("X-Subject-Token", "token")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // The client has gone.
}

func (c *cloud) respond(r *http.Request) (int, fields) {
	path, query := strings.TrimPrefix(r.URL.Path, "/v3/"), r.URL.Query()
	steps := strings.Split(path, "/")
	switch {
	case path == "auth/tokens":
		return http.StatusCreated, fields{"token": fields{}}
	case len(steps) == 2 && !strings.HasPrefix(path, "OS-"):
		if i := slices.IndexFunc(c.records[steps[0]], func(record fields) bool { return record["id"] == steps[1] }); i >= 0 {
			return http.StatusOK, fields{strings.TrimSuffix(steps[0], "s"): c.records[steps[0]][i]}
		}
		return http.StatusNotFound, fields{}
	}
	list := []fields{}
	for _, record := range c.records[path] {
		id, _ := record["id"].(string)
		domain, _ := record["domain_id"].(string)
		if user, _ := record["user"].(fields); query.Has("user.id") && user["id"] != query.Get("user.id") {
			continue
		}
		inDomain := domain == query.Get("domain_id") || path != "roles" && !query.Has("domain_id")
		if inDomain && !slices.Contains(c.unlisted, id) && (c.ignoresPaging || id > query.Get("marker") || id == "") {
			list = append(list, maps.Clone(record))
		}
	}
	links := fields{"next": nil}
	if limit, _ := strconv.Atoi(query.Get("limit")); limit > 0 && len(list) > limit {
		slices.SortFunc(list, func(a, b fields) int { return strings.Compare(fmt.Sprint(a["id"]), fmt.Sprint(b["id"])) })
		if list = list[:limit]; !c.ignoresPaging {
			links["next"] = fmt.Sprintf("https://elsewhere.invalid/v3/%s?marker=%s", path, list[limit-1]["id"])
		}
	}
	return http.StatusOK, fields{steps[len(steps)-1]: list, "links": links}
}
