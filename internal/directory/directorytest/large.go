// Package directorytest makes directories for tests and benchmarks.
package directorytest

import (
	"crypto/sha256"
	"encoding/hex"
	"strconv"

	"github.com/keyway/keyway/internal/directory"
)

// AssignmentsPerUser is how many assignments Large gives each user.
const AssignmentsPerUser = 10

// ID returns the id of the nth record of a kind: 32 hex digits, as Keystone's are.
func ID(kind string, n int) string {
	sum := sha256.Sum256([]byte(kind + strconv.Itoa(n)))
	return hex.EncodeToString(sum[:16])
}

// Large returns an edit, by the operator, for that many users (at least 100) in
// ten domains, with a tenth as many projects and a hundredth as many groups.
// User n is in one group and holds a role on project n%(users/10), among others.
func Large(users int) directory.Edit {
	const domains, roles = 10, 5
	ids := func(kind string, count int) []string {
		made := make([]string, count)
		for n := range made {
			made[n] = ID(kind, n)
		}
		return made
	}
	domain, role, project, group := ids("domain", domains), ids("role", roles), ids("project", users/10), ids("group", users/100)
	edit := directory.Edit{Owner: directory.Operator}
	for n, id := range domain {
		edit.Put(directory.Domain{ID: id, Name: "domain-" + strconv.Itoa(n), Enabled: true})
	}
	for n, id := range role {
		edit.Put(directory.Role{ID: id, Name: "role-" + strconv.Itoa(n), Implies: role[max(n-1, 0):n]})
	}
	for n, id := range project {
		edit.Put(directory.Project{ID: id, Name: "project-" + strconv.Itoa(n), DomainID: domain[n%domains], Enabled: true})
	}
	for n, id := range group {
		edit.Put(directory.Group{ID: id, Name: "group-" + strconv.Itoa(n), DomainID: domain[n%domains]})
	}
	for n, id := range ids("user", users) {
		name := "user-" + strconv.Itoa(n)
		edit.Put(
			directory.User{ID: id, Name: name, DomainID: domain[n%domains], Email: name + "@example.com", Enabled: true},
			directory.Membership{GroupID: group[n%len(group)], UserID: id},
		)
		for i := range AssignmentsPerUser {
			on := project[(n+i*len(project)/AssignmentsPerUser)%len(project)]
			edit.Put(directory.Assignment{RoleID: role[(n+i)%roles], UserID: id, Scope: directory.Scope{ProjectID: on}})
		}
	}
	return edit
}
