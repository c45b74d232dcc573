package policy

import (
	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/mapping"
)

// object is a JSON object.
type object = map[string]any

// absent is the value of a field that is left out.
type absent struct{}

// callerField is a part of the input that depends on the caller alone.
type callerField struct {
	section, name string
	// build is given the zero Identity where there is none.
	build func(id *extauthz.Identity, attributes func() mapping.Attributes) any
	// text, if set, gives the value wherever that is text, and otherwise "".
	text func(*extauthz.Identity) string
}

func ofUser(section, name string, build func(*extauthz.Identity) any) callerField {
	return callerField{section: section, name: name, build: func(id *extauthz.Identity, _ func() mapping.Attributes) any { return build(id) }}
}

// ofText is a credential that is null where its text is empty.
func ofText(name string, text func(*extauthz.Identity) string) callerField {
	field := ofUser("credentials", name, func(id *extauthz.Identity) any { return orNull(text(id)) })
	field.text = text
	return field
}

func ofService(name string, text func(*extauthz.Identity) string) callerField {
	return ofText(name, func(id *extauthz.Identity) string { return text(orNobody(id.Service)) })
}

// ofName is not known where a token gives only the id.
func ofName(name string, read func(*extauthz.Identity) extauthz.Ref) callerField {
	return ofUser("credentials", name, func(id *extauthz.Identity) any {
		if ref := read(id); ref.Name != "" || ref.ID == "" {
			return orNull(ref.Name)
		}
		return oslo.Undecided{}
	})
}

func ofIdentity(name string) callerField {
	return ofUser("identity", name, func(id *extauthz.Identity) any { return identityMember(id, name) })
}

func ofCertificate(name, attribute string) callerField {
	return callerField{section: "certificate", name: name, build: func(_ *extauthz.Identity, read func() mapping.Attributes) any {
		if values := read()[attribute]; len(values) > 0 {
			return values[0]
		}
		return absent{}
	}}
}

func userID(id *extauthz.Identity) string          { return id.User.ID }
func userDomainID(id *extauthz.Identity) string    { return id.UserDomain.ID }
func projectID(id *extauthz.Identity) string       { return id.Project.ID }
func projectDomainID(id *extauthz.Identity) string { return id.ProjectDomain.ID }
func roleNames(id *extauthz.Identity) any          { return list(id.Roles) }

// callerFields starts with the credentials of oslo.context's to_policy_values.
var callerFields = [...]callerField{
	ofText("user_id", userID),
	ofText("user_domain_id", userDomainID),
	ofText("project_id", projectID),
	ofText("project_domain_id", projectDomainID),
	ofUser("credentials", "roles", roleNames),
	ofText("domain_id", func(id *extauthz.Identity) string { return id.Domain.ID }),
	ofUser("credentials", "is_admin_project", func(id *extauthz.Identity) any { return id.AdminProject }),
	ofText("system_scope", func(id *extauthz.Identity) string {
		if id.System {
			return "all"
		}
		return ""
	}),
	// Neutron, Heat and others add these.
	ofName("user_name", func(id *extauthz.Identity) extauthz.Ref { return id.User }),
	ofName("user_domain_name", func(id *extauthz.Identity) extauthz.Ref { return id.UserDomain }),
	ofName("project_name", func(id *extauthz.Identity) extauthz.Ref { return id.Project }),
	ofName("project_domain_name", func(id *extauthz.Identity) extauthz.Ref { return id.ProjectDomain }),
	ofName("domain_name", func(id *extauthz.Identity) extauthz.Ref { return id.Domain }),
	ofName("tenant_name", func(id *extauthz.Identity) extauthz.Ref { return id.Project }),
	ofText("tenant_id", projectID),
	ofService("service_user_id", userID),
	ofService("service_user_domain_id", userDomainID),
	ofService("service_project_id", projectID),
	ofService("service_project_domain_id", projectDomainID),
	ofUser("credentials", "service_roles", func(id *extauthz.Identity) any { return roleNames(orNobody(id.Service)) }),
	ofUser("credentials", "token", describeToken),

	ofIdentity("user"), ofIdentity("project"), ofIdentity("domain"), ofIdentity("system"),
	ofIdentity("roles"), ofIdentity("groups"), ofIdentity("is_admin_project"), ofIdentity("method"), ofIdentity("service"),

	ofCertificate("subject", "SSL_CLIENT_S_DN"),
	ofCertificate("issuer", "SSL_CLIENT_I_DN"),
	ofCertificate("spiffe_id", "SPIFFE_ID"),
	{section: "certificate", name: "attributes", build: describeAttributes},
}

var credentialFields = func() map[string]int {
	indexes := map[string]int{}
	for i, field := range callerFields {
		if field.section == "credentials" {
			indexes[field.name] = i
		}
	}
	return indexes
}()

var nobody = &extauthz.Identity{}

func orNobody(id *extauthz.Identity) *extauthz.Identity {
	if id == nil {
		return nobody
	}
	return id
}

func orNull(text string) any {
	if text == "" {
		return nil
	}
	return text
}

func list(texts []string) []any {
	items := make([]any, len(texts))
	for i, text := range texts {
		items[i] = text
	}
	return items
}

// identityMember returns one member of input.identity.
func identityMember(id *extauthz.Identity, name string) any {
	named := func(ref extauthz.Ref) object { return object{"id": ref.ID, "name": ref.Name} }
	within := func(ref, domain extauthz.Ref) object {
		return object{"id": ref.ID, "name": ref.Name, "domain": named(domain)}
	}
	switch {
	case id == nobody:
	case name == "user":
		return within(id.User, id.UserDomain)
	case name == "project" && id.Project.ID != "":
		return within(id.Project, id.ProjectDomain)
	case name == "domain" && id.Domain.ID != "":
		return named(id.Domain)
	case name == "system":
		return id.System
	case name == "roles":
		return list(id.Roles)
	case name == "groups" && id.Groups != nil:
		return list(id.Groups)
	case name == "is_admin_project":
		return id.AdminProject
	case name == "method":
		return id.Method
	case name == "service" && id.Service != nil:
		return identityMembers(id.Service, "user", "project", "domain", "system", "roles", "is_admin_project", "method")
	}
	return absent{}
}

func identityMembers(id *extauthz.Identity, names ...string) object {
	members := make(object, len(names))
	for _, name := range names {
		if member := identityMember(id, name); member != (absent{}) {
			members[name] = member
		}
	}
	return members
}

// describeToken gives every caller the token that Keystone's own rules read.
func describeToken(id *extauthz.Identity) any {
	if id == nobody {
		return absent{}
	}
	token, roles := identityMembers(id, "user", "project", "domain", "is_admin_project"), make([]any, len(id.Roles))
	for i, role := range id.Roles {
		roles[i] = object{"name": role}
	}
	if token["roles"] = roles; id.System {
		token["system"] = object{"all": true}
	}
	return token
}

func describeAttributes(_ *extauthz.Identity, read func() mapping.Attributes) any {
	attributes := read()
	if len(attributes) == 0 {
		return absent{}
	}
	described := make(object, len(attributes))
	for name, values := range attributes {
		described[name] = list(values)
	}
	return described
}
