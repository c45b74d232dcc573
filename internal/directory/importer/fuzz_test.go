package importer_test

import (
	"testing"
	"time"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/importer"
)

// FuzzImport checks that an import deletes nothing, and that doing it again changes nothing.
func FuzzImport(f *testing.F) {
	for _, seed := range []string{
		"role,user,group,project,domain,system,inherited\nr1,u1,,p1,,,False\nadmin@Acme,,ops@Acme,,Acme,,True\nr1,blake,,,,all,\n",
		"id,name,domain,email,enabled,project\nu2,blake,Acme,,yes,shop\n,Zoe\u0308,d2,z@example.com,n,p2\n",
		"group;user;until\nops;u1;2200-01-31 17:30\nops;blake;2200-01-31T17:30:00+01:00\n",
		`{"users": [{"name": "casey", "domain": "Other"}], "grants": [{"role": "r1", "user": "casey", "project": "shop", "project_domain": "Other"}]}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		tables := importer.Import{Owner: directory.Operator, Zone: time.UTC}
		if tables.Read("f", file) != nil {
			return
		}
		changes, err := tables.Plan(company)
		if err != nil {
			return
		}
		builder := company.Builder()
		for _, change := range changes {
			if err := change.Record.Check(); err != nil || change.Action == directory.Delete {
				t.Fatalf("the plan has %v (%v)", change, err)
			}
			builder.Apply(change)
		}
		// A second plan may fail, since a new user can make a name ambiguous.
		if again, _ := tables.Plan(builder.Snapshot(directory.Version{})); len(again) > 0 {
			t.Fatalf("after %v, the same table gives %v", changes, again)
		}
	})
}
