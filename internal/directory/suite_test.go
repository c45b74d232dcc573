package directory_test

import (
	"bytes"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
)

func TestDirectory(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "directory")
}

// company has every kind of record but assignments and revocations.
const company = `
domains: [{name: acme}, {name: other}]
projects:
  - {name: top, domain_id: acme}
  - {name: middle, domain_id: acme, parent_id: top}
  - {name: bottom, domain_id: acme, parent_id: middle}
  - {name: away, domain_id: other}
users: [{name: alex, domain_id: acme}, {name: blake, domain_id: other}]
groups: [{name: ops, domain_id: acme, members: [blake]}]
roles:
  - {name: reader}
  - {name: member, implies: [reader]}
  - {name: admin, implies: [member]}
  - {name: ping, implies: [pong]}
  - {name: pong, implies: [ping]}
  - {id: acme-admin, name: admin, domain_id: acme, implies: [reader]}
mappings:
  - id: by-name
    rules: [{local: [{user: {name: "{0}"}}], remote: [{type: SSL_CLIENT_S_DN_CN}]}]
identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}]
`

func parsed(text string) directory.Edit {
	GinkgoHelper()
	edit, err := directory.Parse("test.yaml", []byte(text))
	Expect(err).NotTo(HaveOccurred())
	return edit
}

func by(owner directory.Owner, text string) directory.Edit {
	GinkgoHelper()
	edit := parsed(text)
	edit.Owner = owner
	return edit
}

func with(snapshot *directory.Snapshot, edit directory.Edit) *directory.Snapshot {
	GinkgoHelper()
	next, err := snapshot.With(edit)
	Expect(err).NotTo(HaveOccurred())
	return next
}

// applied is the directory after the operator has applied each text in turn.
func applied(texts ...string) *directory.Snapshot {
	GinkgoHelper()
	snapshot := directory.Empty()
	for _, text := range texts {
		snapshot = with(snapshot, parsed(text))
	}
	return snapshot
}

func without(snapshot *directory.Snapshot, records ...directory.Record) *directory.Snapshot {
	GinkgoHelper()
	edit := directory.Edit{Owner: directory.Operator}
	edit.Delete(records...)
	return with(snapshot, edit)
}

func exported(snapshot *directory.Snapshot) string {
	GinkgoHelper()
	var text bytes.Buffer
	Expect(snapshot.Export().WriteYAML(&text)).To(Succeed())
	return text.String()
}

func roleNames(snapshot *directory.Snapshot, subject directory.Subject, scope directory.Scope) []string {
	names := []string{}
	for _, role := range snapshot.Roles(subject, scope) {
		names = append(names, role.Name)
	}
	return names
}

func user(id string) directory.Subject  { return directory.Subject{UserID: id} }
func project(id string) directory.Scope { return directory.Scope{ProjectID: id} }
func domain(id string) directory.Scope  { return directory.Scope{DomainID: id} }

var system = directory.Scope{System: true}
