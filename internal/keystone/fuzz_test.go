package keystone

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/textfile"
)

// FuzzConf checks that values stay small however they refer to each other, and that no line changes a later section.
func FuzzConf(f *testing.F) {
	f.Add("[DEFAULT]\nhost = a\n[Token]\nurl: \"http://$host/${token.path}\"\npath = $$x\n  more\n# note\npath=\\$y\n")
	// Each option here is twenty of the next.
	multiplying := "[s]\nh = text\n"
	for name := 'a'; name < 'h'; name++ {
		multiplying += string(name) + " = " + strings.Repeat("$"+string(name+1), 20) + "\n"
	}
	f.Add(multiplying)
	f.Add(strings.Replace(multiplying, "text", "", 1))
	path := filepath.Join(f.TempDir(), "keystone.conf")
	f.Fuzz(func(t *testing.T, text string) {
		devca.Must(0, os.WriteFile(path, []byte(text+"\n\n[last]\nname = 'value'\n"), 0o600))
		conf, err := ReadConf(path)
		if err != nil || strings.ContainsAny(text, "\x00") || strings.HasPrefix(text, "\xff\xfe") || strings.HasPrefix(text, "\xfe\xff") {
			return
		}
		if value, err := conf.Last("last", "name"); value != "value" {
			t.Fatalf("the last section has %q, %v", value, err)
		}
		for key := range conf.options {
			if value, _ := conf.Last(key.section, key.name); len(value) > (maxReferences+1)*3*len(text)+len("value") {
				t.Fatalf("%v has %d bytes", key, len(value))
			}
		}
	})
}

// FuzzClouds checks that a clouds.yaml, with its anchors and merges, has the texts that the YAML library finds.
func FuzzClouds(f *testing.F) {
	f.Add("base: &b {auth: {username: a, project-name: p}, verify: 'no'}\nmore: &m {auth_type: token, verify: off}\nclouds:\n  one: {<<: [*b, *m], regions: [r]}\n")
	f.Add(`{"clouds": {"one": {"auth": {"system_scope": "all", "password": "p", "user_domain_id": null}}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		documents, err := textfile.Parse("clouds.yaml", []byte(text))
		if err != nil || len(documents) == 0 {
			return
		}
		got := settingOf(documents[0])
		for _, cloud := range got.named["clouds"].named {
			for _, holder := range []string{"user", "project"} {
				if id, name := cloud.named.domainOf(holder); id != "" && name != "" {
					t.Fatalf("the %s's domain is both %q and %q", holder, id, name)
				}
			}
		}
		var want any
		if documents[0].Decode(&want) == nil && !strings.Contains(text, "!") && !hasTexts(got, want) {
			t.Fatalf("got %+v, want %v", got, want)
		}
	})
}

// hasTexts passes over keys that are not plain words, which YAML may take for numbers, booleans or null.
func hasTexts(got setting, want any) bool {
	switch want := want.(type) {
	case string:
		return got.text == want
	case []any:
		for i, item := range want {
			if len(got.list) != len(want) || !hasTexts(got.list[i], item) {
				return false
			}
		}
	case map[string]any:
		for key, member := range want {
			if strings.Trim(key, "abcdefghijklmnopqrstuvwxyz_-") == "" && key != "" && !hasTexts(got.named[key], member) {
				return false
			}
		}
	}
	return true
}

// FuzzJSON checks that reading Python's NaN and Infinity leaves the rest of a listing as it is.
func FuzzJSON(f *testing.F) {
	f.Add(`{"name": "NaN \" Infinity\\", "n": [1e3, null]}`)
	f.Fuzz(func(t *testing.T, text string) {
		var want any
		if json.Unmarshal([]byte(text), &want) != nil || len(text) > 5000 { // encoding/json limits nesting.
			_ = decodeJSON([]byte(text), &want)
			return
		}
		var got []any
		if err := decodeJSON([]byte("[NaN,"+text+",Infinity]"), &got); err != nil || !reflect.DeepEqual(got, []any{0.0, want, 0.0}) {
			t.Fatalf("%s gave %v, %v", text, got, err)
		}
	})
}
