package mapping

import (
	"fmt"
	"regexp"
	"strings"
)

// Parse reads a mapping from JSON: a list of rules, {"rules": […],
// "schema_version": "2.0"}, or that object under the key "mapping" as Keystone's
// API has it. The schema version defaults to 1.0.
//
// It refuses what Keystone's schema refuses, and also what Keystone would only
// trip over on a request, such as a slot that the rule does not capture. The
// error joins a [*RuleError] for each mistake.
func Parse(json []byte) (*Mapping, error) {
	p := parser{version: 1}
	rules := p.decode(json)
	if wrapped := rules.get("mapping"); !wrapped.absent && p.object(rules, []string{"mapping"}) {
		rules = wrapped
	}
	if _, isList := rules.value.([]any); !isList {
		p.object(rules, []string{"rules"}, "schema_version", "id", "links")
		p.readVersion(rules.get("schema_version"))
		rules = rules.get("rules")
	}
	mapping := &Mapping{honoursDomain: p.version >= 2}
	for _, item := range p.filledList(rules) {
		mapping.rules = append(mapping.rules, p.rule(item))
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	return mapping, nil
}

type parser struct {
	reader
	version int
	// slots is how many the rule in hand captures.
	slots int
	// verbatim is set for JSON that came in an attribute, where braces are only text.
	verbatim bool
}

func sentParser() *parser { return &parser{version: 3, verbatim: true} }

func (p *parser) readVersion(n node) {
	if n.value == nil {
		return
	}
	// YAML makes a number of an unquoted 2.0.
	version, known := map[string]int{"1": 1, "2": 2, "3": 3}[strings.TrimSuffix(fmt.Sprint(n.value), ".0")]
	if !known {
		p.failf(n, `must be "1.0", "2.0" or "3.0", not %v`, n)
		version = 3
	}
	p.version = version
}

func (p *parser) requireVersion(n node, version int) {
	if !n.absent && p.version < version {
		p.failf(n, `needs schema_version "%d.0" or later`, version)
	}
}

func (p *parser) rule(n node) rule {
	var parsed rule
	p.object(n, []string{"local", "remote"})
	p.slots = 0
	for _, item := range p.filledList(n.get("remote")) {
		remote := p.condition(item)
		if remote.operator.captures() {
			p.slots++
		}
		parsed.remote = append(parsed.remote, remote)
	}
	for _, item := range p.list(n.get("local")) {
		parsed.local = append(parsed.local, p.entry(item))
	}
	return parsed
}

func (p *parser) condition(n node) condition {
	var parsed condition
	p.object(n, []string{"type"}, string(anyOneOf), string(notAnyOf), string(whitelist), string(blacklist), "regex")
	parsed.attribute, _ = p.text(n.get("type"))
	for _, candidate := range []operator{anyOneOf, notAnyOf, whitelist, blacklist} {
		if n.get(string(candidate)).absent {
			continue
		}
		if parsed.operator != "" {
			p.failf(n, "has both %s and %s; give each a remote entry of its own", parsed.operator, candidate)
		}
		parsed.operator = candidate
	}
	regex := n.get("regex")
	isRegex, isBool := regex.value.(bool)
	switch {
	case regex.absent:
	case !isBool:
		p.failf(regex, "must be true or false, not %v", regex)
	case parsed.operator == "":
		p.failf(regex, "needs any_one_of, not_any_of, whitelist or blacklist beside it")
	}
	if parsed.operator != "" {
		p.readListed(&parsed, n.get(string(parsed.operator)), isRegex)
	}
	return parsed
}

func (p *parser) readListed(c *condition, list node, isRegex bool) {
	c.set = map[string]bool{}
	for _, item := range p.list(list) {
		// In Keystone the number 42 never matches "42". That is harmless in a list
		// that admits; in one that excludes, it would let the caller through.
		if _, isText := item.value.(string); !isText && !isRegex && (c.operator == anyOneOf || c.operator == whitelist) {
			c.unquoted = append(c.unquoted, item.String())
			continue
		}
		text, _ := p.text(item)
		c.listed = append(c.listed, text)
		if !isRegex {
			c.set[text] = true
		} else if pattern, err := compilePattern(text); err != nil {
			p.failf(item, "%q is not a regular expression: %v", text, err)
		} else {
			c.patterns = append(c.patterns, pattern)
		}
	}
}

func (p *parser) entry(n node) entry {
	p.object(n, nil, "user", "group", "groups", "group_ids", "domain", "projects", "projects_json")
	parsed := entry{
		user:         p.user(n.get("user")),
		groups:       p.templates(n.get("groups")),
		groupIDs:     p.templates(n.get("group_ids")),
		domain:       p.domain(n.get("domain")),
		projects:     p.projects(n.get("projects")),
		projectsJSON: p.projectsJSON(n.get("projects_json")),
	}
	if group := n.get("group"); !group.get("id").absent {
		p.object(group, []string{"id"})
		parsed.groupID = p.template(group.get("id"))
	} else {
		parsed.group = p.groupByName(group)
	}
	for _, names := range parsed.groups {
		// A value that starts with a slot may yet bring its own domain, as JSON.
		mayBeJSON := len(names) > 0 && (names[0].isSlot || strings.HasPrefix(names[0].text, sentGroupPrefix))
		if parsed.domain.isEmpty() && (parsed.domain != nil || !mayBeJSON) {
			p.failf(n.get("groups"), "needs a domain with an id or a name beside it, in the same local entry")
			break
		}
	}
	return parsed
}

// user returns nil for an empty one, which leaves the choice to later entries.
func (p *parser) user(n node) *userTemplate {
	if !p.object(n, nil, "id", "name", "email", "domain", "type") {
		return nil
	}
	user := &userTemplate{
		id: p.template(n.get("id")), name: p.template(n.get("name")), email: p.template(n.get("email")),
		kind: Ephemeral, domain: p.domain(n.get("domain")),
	}
	kind, hasKind := p.text(n.get("type"))
	if hasKind {
		if user.kind = UserType(kind); user.kind != Ephemeral && user.kind != Local {
			p.failf(n.get("type"), "must be %q or %q, not %q", Ephemeral, Local, kind)
		}
	} else if user.id == nil && user.name == nil && user.email == nil && user.domain == nil {
		return nil
	}
	return user
}

func (p *parser) domain(n node) *domainTemplate {
	if !p.object(n, nil, "id", "name") {
		return nil
	}
	return &domainTemplate{id: p.template(n.get("id")), name: p.template(n.get("name"))}
}

func (p *parser) groupByName(n node) *groupTemplate {
	if !p.object(n, []string{"name", "domain"}) {
		return nil
	}
	group := &groupTemplate{name: p.template(n.get("name")), domain: p.domain(n.get("domain"))}
	if group.domain != nil && group.domain.isEmpty() {
		p.failf(n.get("domain"), "needs an id or a name")
	}
	return group
}

// projects returns nil only if the key is absent: an empty list replaces earlier ones.
func (p *parser) projects(n node) []projectTemplate {
	if n.absent {
		return nil
	}
	projects := []projectTemplate{}
	for _, item := range p.list(n) {
		p.object(item, []string{"name", "roles"}, "domain")
		p.requireVersion(item.get("domain"), 2)
		project := projectTemplate{name: p.template(item.get("name")), domain: p.domain(item.get("domain"))}
		for _, role := range p.list(item.get("roles")) {
			p.object(role, []string{"name"})
			project.roles = append(project.roles, p.template(role.get("name")))
		}
		projects = append(projects, project)
	}
	return projects
}

var slotNumber = regexp.MustCompile(`^\{?(\d+)\}?$`)

func (p *parser) projectsJSON(n node) template {
	p.requireVersion(n, 3)
	text, ok := p.text(n)
	if !ok {
		return nil
	}
	number := slotNumber.FindStringSubmatch(text)
	if number == nil {
		p.failf(n, "must be one slot, such as {1}, not %q; fixed projects go under projects", text)
		return nil
	}
	return p.compile(n, "{"+number[1]+"}")
}

func (p *parser) template(n node) template {
	text, ok := p.text(n)
	if !ok {
		return nil
	}
	return p.compile(n, text)
}

// A list in Python's spelling, which Keystone allows as the text of groups and group_ids.
const quotedItem = `"[^"\\]*"|'[^'\\]*'`

var (
	spelledList = regexp.MustCompile(`^\s*\[\s*(?:(?:` + quotedItem + `)\s*(?:,\s*(?:` + quotedItem + `)\s*)*,?\s*)?\]\s*$`)
	spelledItem = regexp.MustCompile(quotedItem)
)

// templates reads groups or group_ids. A spelled-out list is split here, before
// any slot is filled, so that an attribute's value can never add items to it.
func (p *parser) templates(n node) []template {
	text, ok := p.text(n)
	if !ok {
		return nil
	}
	if !spelledList.MatchString(text) {
		return []template{p.compile(n, text)}
	}
	var items []template
	for _, quoted := range spelledItem.FindAllString(text, -1) {
		items = append(items, p.compile(n, quoted[1:len(quoted)-1]))
	}
	return items
}

func (p *parser) compile(at node, text string) template {
	if p.verbatim {
		return literal(text)
	}
	compiled, err := parseTemplate(text, p.slots)
	if err != nil {
		p.failf(at, "%q: %v", text, err)
	}
	return compiled
}
