package mirror

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

// converter turns Keystone's contents into an edit that the stored directory
// accepts. What does not fit is set aside with a warning rather than failing
// the run, since one odd record must not hold up every revocation.
type converter struct {
	*contents
	stored *directory.Snapshot

	edit  directory.Edit
	notes []string
	// The ids that exist after the edit.
	hasDomain, hasProject, hasUser, hasGroup, hasMapping map[string]bool
	// roleIDs gives the stored id of each of Keystone's roles.
	roleIDs map[string]string
}

func convert(read *contents, stored *directory.Snapshot) (edit directory.Edit, warnings []string) {
	c := &converter{contents: read, stored: stored, edit: directory.Edit{Owner: directory.Keystone, Prune: true, AllowDangling: true}}
	c.putDomains()
	c.putProjects()
	c.putUsers()
	c.putGroups()
	c.putRoles()
	c.putAssignments()
	c.putFederation()
	warnings = slices.Concat(read.warnings, c.notes)
	slices.Sort(warnings)
	return c.edit, slices.Compact(warnings)
}

func (c *converter) warn(format string, args ...any) {
	c.notes = append(c.notes, fmt.Sprintf(format, args...))
}

// foreign returns the owner of a record that exists and is not the sync's.
func (c *converter) foreign(record directory.Record) (directory.Owner, bool) {
	entry, exists := c.stored.Get(record)
	return entry.Owner, exists && entry.Owner != directory.Keystone
}

// put adds a record to the edit, and reports whether one with its id will exist.
func (c *converter) put(record directory.Record) bool {
	if owner, taken := c.foreign(record); taken {
		alone := directory.Edit{Owner: directory.Keystone}
		alone.Put(record)
		if _, err := c.stored.Plan(alone); err != nil {
			c.warn("%s differs in Keystone, but is left as %s has it", record, owner)
		}
		return true
	}
	if err := record.Check(); err != nil {
		c.warn("%s is not copied, nor is what depends on it: %v", record, err)
		return false
	}
	c.edit.Put(record)
	return true
}

// named returns the entities in the order of their ids, with names that are
// free. Keystone lets federated users share a name, and another owner may hold
// one. Such a record keeps its id and roles, but a look-up by name cannot reach it.
func (c *converter) named(k kind) []entity {
	all := c.entities[k]
	claimants := byName(all)
	isFree := func(e entity) bool {
		record, heldBy := k.nameHolder(c.stored, e)
		_, taken := c.foreign(record)
		return (!taken || heldBy == e.ID) && e.outranks(claimants[e.qualifiedName()], heldBy)
	}
	sorted := slices.SortedFunc(maps.Values(all), func(a, b entity) int { return cmp.Compare(a.ID, b.ID) })
	for i, e := range sorted {
		if isFree(e) {
			continue
		}
		// Someone may have chosen the longer name too.
		for free := false; !free; free = len(claimants[e.qualifiedName()]) == 0 && isFree(e) {
			e.Name = fmt.Sprintf("%s (%s)", e.Name, e.ID)
		}
		c.warn("%s %q is copied as %q, since another has that name", k, e.ID, e.Name)
		sorted[i] = e
	}
	return sorted
}

// outranks reports whether e gets a name before its other claimants. Keystone
// finds by name only the user who is not federated. Among equals of that kind,
// as LDAP can have, the name stays with whoever holds it. One that
// Keystone did not show this time yields to any that it did.
func (e entity) outranks(claimants []entity, heldBy string) bool {
	return !slices.ContainsFunc(claimants, func(rival entity) bool {
		if e.kept != rival.kept {
			return e.kept
		}
		return rival.ID != e.ID && (e.federated || !rival.federated && heldBy != e.ID)
	})
}

func (c *converter) putDomains() {
	c.hasDomain = map[string]bool{}
	for _, e := range c.named(domainKind) {
		c.hasDomain[e.ID] = c.put(domainKind.record(e))
	}
}

func (c *converter) putProjects() {
	children := map[string][]entity{}
	for _, e := range c.named(projectKind) {
		if e.ParentID == e.DomainID {
			e.ParentID = ""
		}
		children[e.ParentID] = append(children[e.ParentID], e)
	}
	c.hasProject = map[string]bool{}
	for queue := children[""]; len(queue) > 0; queue = queue[1:] {
		e := queue[0]
		if c.hasDomain[e.DomainID] && c.put(projectKind.record(e)) {
			c.hasProject[e.ID], queue = true, append(queue, children[e.ID]...)
		}
	}
}

func (c *converter) putUsers() {
	c.hasUser = map[string]bool{}
	for _, e := range c.named(userKind) {
		if !c.hasProject[e.DefaultProjectID] {
			e.DefaultProjectID = ""
		}
		c.hasUser[e.ID] = c.hasDomain[e.DomainID] && c.put(userKind.record(e))
	}
}

func (c *converter) putGroups() {
	c.hasGroup = map[string]bool{}
	for _, e := range c.named(groupKind) {
		c.hasGroup[e.ID] = c.hasDomain[e.DomainID] && c.put(groupKind.record(e))
	}
	for _, groupID := range slices.Sorted(maps.Keys(c.members)) {
		for _, userID := range c.members[groupID] {
			if c.hasGroup[groupID] && c.hasUser[userID] {
				c.put(directory.Membership{GroupID: groupID, UserID: userID})
			}
		}
	}
}

// putRoles lets another owner's role stand for Keystone's of the same name.
// Policies test the name, so a role cannot be given another.
func (c *converter) putRoles() {
	c.roleIDs = map[string]string{}
	var roles []directory.Role
	claimants := byName(c.entities[roleKind])
	for _, id := range slices.Sorted(maps.Keys(c.entities[roleKind])) {
		e := c.entities[roleKind][id]
		role := directory.Role{ID: id, Name: e.Name, DomainID: e.DomainID, Description: e.Description}
		held, _ := c.stored.RoleByName(e.DomainID, e.Name)
		switch owner, taken := c.foreign(held); {
		case e.DomainID != "" && !c.hasDomain[e.DomainID]:
		case taken && held.ID != id:
			c.roleIDs[id] = held.ID
			c.warn("role %q is granted as %s defines it, with the roles that it implies there; remove that one to follow Keystone's", e.Name, owner)
		case !e.outranks(claimants[e.qualifiedName()], held.ID):
			c.warn("%s is not copied, since another has the name %q", role, e.Name)
		case role.Check() == nil || c.put(role):
			c.roleIDs[id], roles = id, append(roles, role)
		}
	}
	implies := map[string][]string{}
	for _, rule := range c.inferences {
		for _, implied := range rule.Implies {
			if id := c.roleIDs[implied.ID]; id != "" {
				implies[rule.Prior.ID] = append(implies[rule.Prior.ID], id)
			}
		}
	}
	for _, role := range roles {
		role.Implies = implies[role.ID]
		c.put(role)
	}
}

// putAssignments drops those of records that are gone, as an LDAP user's outlive it.
func (c *converter) putAssignments() {
	for _, a := range c.assignments {
		granted := a.record()
		granted.RoleID = c.roleIDs[a.Role.ID]
		// A domain is also the project above its top-level ones.
		onDomainAsProject := c.hasDomain[granted.ProjectID] && !c.hasProject[granted.ProjectID]
		if onDomainAsProject {
			granted.Scope = directory.Scope{DomainID: granted.ProjectID}
		}
		hasActor := c.hasUser[granted.UserID] || c.hasGroup[granted.GroupID]
		hasScope := granted.System || c.hasProject[granted.ProjectID] || c.hasDomain[granted.DomainID]
		switch roleDomain := c.entities[roleKind][a.Role.ID].DomainID; {
		case granted.RoleID == "" || !hasActor || !hasScope:
		case onDomainAsProject && !granted.Inherited:
			c.warn("the %s is not copied: it was granted on the domain as a project, a scope that keyway does not have", granted)
		case roleDomain != "" && granted.DomainID == "" && c.entities[projectKind][granted.ProjectID].DomainID != roleDomain:
			c.warn("the %s is not copied: the role is specific to another domain", granted)
		default:
			c.put(granted)
		}
	}
}

var issuerHash = regexp.MustCompile(`^[0-9a-f]{64}$`)

func (c *converter) putFederation() {
	c.hasMapping = map[string]bool{}
	for _, mapping := range c.mappings {
		c.hasMapping[mapping.ID] = c.put(mapping)
	}
	for _, provider := range c.providers {
		provider.Protocols = maps.Clone(provider.Protocols)
		maps.DeleteFunc(provider.Protocols, func(_, mappingID string) bool { return !c.hasMapping[mappingID] })
		if !provider.Enabled && issuerHash.MatchString(provider.ID) {
			c.warn("%s is disabled, so keyway refuses its certificates, though Keystone's tokenless authorization does not", provider)
		}
		if provider.DomainID == "" || c.hasDomain[provider.DomainID] {
			c.put(provider)
		}
	}
}
