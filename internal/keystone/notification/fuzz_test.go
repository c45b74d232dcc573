package notification

import (
	"encoding/json"
	"net/url"
	"path"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzEvent checks that an id is one step of a URL's path, and that an envelope changes nothing.
func FuzzEvent(f *testing.F) {
	f.Add(`{"event_type": "identity.group.updated", "payload": {"resource_info": "g", "actor_id": "u"}}`)
	f.Add(`{"event_type": "identity.role_assignment.deleted", "payload": {"user": "..", "group": "a/b", "project": 7, "domain": "d"}}`)
	f.Add(`{"oslo.version": "2.0", "oslo.message": "{\"event_type\": \"identity.user.deleted\", \"payload\": {\"resource_info\": \"u\"}}"}`)
	f.Fuzz(func(t *testing.T, body string) {
		event, ok := parse([]byte(body))
		for _, id := range []string{event.ID, event.UserID, event.GroupID, event.ProjectID, event.DomainID} {
			if id != "" && (!ok || len(id) > maxID || path.Base(path.Join("/users", id)) != id) {
				t.Fatalf("%q gave the id %q", body, id)
			}
		}
		var inner struct {
			Message string `json:"oslo.message"`
		}
		if _ = json.Unmarshal([]byte(body), &inner); inner.Message != "" || !utf8.ValidString(body) {
			return
		}
		enveloped, _ := json.Marshal(map[string]string{"oslo.message": body})
		if same, sameOK := parse(enveloped); same != event || sameOK != ok {
			t.Fatalf("%q gave %+v, and in an envelope %+v", body, event, same)
		}
	})
}

// FuzzAddress checks that a login comes back as it was written, and that TLS is used when it is asked for.
func FuzzAddress(f *testing.F) {
	f.Add("rabbit://u:p@a:1,v:q@b:2//", "p@ss,/?#")
	f.Add("amqps://u:p%40@[::1]/%2F?ssl=0", "")
	f.Fuzz(func(t *testing.T, address, password string) {
		for _, useTLS := range []bool{false, true} {
			servers, err := parseAddress(address, useTLS)
			if err == nil && len(servers) == 0 || err != nil && err.Error() != errAddress.Error() {
				t.Fatalf("%q gave %v, %v", address, servers, err)
			}
			for _, server := range servers {
				if (useTLS || strings.HasPrefix(address, "amqps:")) && server.Scheme != "amqps" {
					t.Fatalf("%q gave %v, without TLS", address, server)
				}
			}
		}
		login := "u:" + strings.ReplaceAll(url.QueryEscape(password), "+", "%20")
		servers, err := parseAddress("rabbit://"+login+"@a,"+login+"@b/v", false)
		if err != nil || len(servers) != 2 || servers[1].Password != password || servers[1].Host != "b" || servers[1].Vhost != "v" {
			t.Fatalf("the password %q gave %+v, %v", password, servers, err)
		}
	})
}
