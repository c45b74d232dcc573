package authn_test

import (
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
)

func TestAuthn(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "authn")
}

var shop = devca.Must(directory.Empty().With(devca.Must(directory.Parse("shop.yaml", []byte(`
domains: [{id: acme, name: Acme}, {id: other, name: Other}, {id: shut, name: Shut, enabled: false}]
projects:
  - {id: shop, name: Shop, domain_id: acme}
  - {id: bank, name: Bank, domain_id: acme}
  - {id: closed, name: Closed, domain_id: acme, enabled: false}
  - {id: far, name: Shop, domain_id: other}
  - {id: inside-shut, name: Inside, domain_id: shut}
users:
  - {id: u-alex, name: alex, domain_id: acme, default_project_id: shop, email: alex@example.com}
  - {id: u-blake, name: blake, domain_id: acme, enabled: false}
  - {id: u-casey, name: casey, domain_id: shut}
  - {id: u-drew, name: drew, domain_id: other}
groups: [{id: ops, name: ops, domain_id: acme}, {id: far-ops, name: ops, domain_id: other}]
roles: [{id: reader, name: reader}, {id: member, name: member, implies: [reader]}]
assignments:
  - {role: member, user: u-alex, project: shop}
  - {role: member, user: u-alex, project: closed}
  - {role: member, user: u-alex, project: inside-shut}
  - {role: member, user: u-alex, domain: shut}
  - {role: reader, user: u-alex, project: far}
  - {role: reader, user: u-alex, domain: acme}
  - {role: reader, user: u-alex, system: all}
  - {role: reader, group: ops, project: bank}
`)))))

// with writes records unchecked, as a copy of Keystone may hold them.
func with(dir *directory.Snapshot, owner directory.Owner, records ...directory.Record) *directory.Snapshot {
	var changes directory.Changes
	for _, record := range records {
		changes = append(changes, directory.Change{Action: directory.Update, Entry: directory.Entry{Record: record, Owner: owner}})
	}
	return dir.After(changes)
}

func beDenied(code *reason.Code, detail string) types.GomegaMatcher {
	return And(MatchError(code.Is, code.Name), MatchError(ContainSubstring(detail)))
}
