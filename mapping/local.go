package mapping

import "strings"

// entry is one item of a rule's local list.
type entry struct {
	user *userTemplate
	// group is a group by name; groupID one by id.
	group   *groupTemplate
	groupID template
	// groups and groupIDs have several templates where the rule spells out a list.
	groups, groupIDs []template
	domain           *domainTemplate
	projects         []projectTemplate
	// projectsJSON is a lone slot.
	projectsJSON template
}

type userTemplate struct {
	id, name, email template
	kind            UserType
	domain          *domainTemplate
}

type domainTemplate struct{ id, name template }

func (d *domainTemplate) isEmpty() bool { return d == nil || d.id == nil && d.name == nil }

type groupTemplate struct {
	name   template
	domain *domainTemplate
}

type projectTemplate struct {
	name   template
	roles  []template
	domain *domainTemplate
}

// sentGroupPrefix starts a value that names a group together with its domain.
const sentGroupPrefix = "JSON:"

func (m match) addGroups(result *Result) {
	if m.groupID != nil {
		result.GroupIDs = append(result.GroupIDs, m.fill.one("group.id", m.groupID))
	}
	if m.group != nil {
		result.GroupNames = append(result.GroupNames, m.fill.group(m.group))
	}
	for _, ids := range m.groupIDs {
		result.GroupIDs = append(result.GroupIDs, m.fill.many("group_ids", ids)...)
	}
	for _, names := range m.groups {
		for _, name := range m.fill.many("groups", names) {
			switch {
			case strings.HasPrefix(name, sentGroupPrefix):
				result.GroupNames = append(result.GroupNames, m.fill.sentGroup(name))
			case m.domain == nil:
				m.fill.failf("the group %q has no domain; put a domain beside groups, in the same local entry", name)
			default:
				result.GroupNames = append(result.GroupNames, Group{name, m.fill.domain(m.domain)})
			}
		}
	}
}

func (f *filler) user(t *userTemplate) User {
	user := User{Type: t.kind, Domain: f.domain(t.domain)}
	user.ID = f.optional("user.id", t.id, &user.blank, blankID)
	user.Name = f.optional("user.name", t.name, &user.blank, blankName)
	user.Email = f.optional("user.email", t.email, &user.blank, blankEmail)
	return user
}

func (f *filler) domain(t *domainTemplate) Domain {
	var domain Domain
	switch {
	case t == nil:
	case t.isEmpty():
		domain.blank = blankDomain
	default:
		domain.ID = f.optional("domain.id", t.id, &domain.blank, blankID)
		domain.Name = f.optional("domain.name", t.name, &domain.blank, blankName)
	}
	return domain
}

func (f *filler) group(t *groupTemplate) Group {
	return Group{f.one("group.name", t.name), f.domain(t.domain)}
}

func (f *filler) project(t projectTemplate) Project {
	project := Project{f.one("a project's name", t.name), make([]Role, len(t.roles)), f.domain(t.domain)}
	for i, role := range t.roles {
		project.Roles[i].Name = f.one("a role's name", role)
	}
	return project
}

// sentGroup reads a group that an attribute describes in JSON.
func (f *filler) sentGroup(value string) Group {
	p := sentParser()
	group := p.groupByName(p.decode([]byte(strings.TrimPrefix(value, sentGroupPrefix))))
	if err := p.err(); err != nil {
		f.failf("groups: %q is not a name and a domain: %s", value, oneLine(err))
		return Group{}
	}
	return f.group(group)
}

// sentProjects reads the projects that an attribute lists in JSON.
func (f *filler) sentProjects(t template) []projectTemplate {
	if number, ok := t.onlySlot(); !ok || len(f.slots[number].values) == 0 {
		return nil
	}
	value := f.one("projects_json", t)
	p := sentParser()
	projects := p.projects(p.decode([]byte(value)))
	if err := p.err(); err != nil {
		f.failf("projects_json: %q is not a list of projects: %s", value, oneLine(err))
		return nil
	}
	return projects
}

func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }
