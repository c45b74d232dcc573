package directory

import (
	"cmp"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/dn"
	"github.com/keyway/keyway/internal/textfile"
	"github.com/keyway/keyway/mapping"
)

// File is one document of a directory file.
type File struct {
	// Accept records that name others which do not exist. `directory export` sets it where needed.
	AllowDangling bool `json:"allow_dangling,omitempty"`
	// The tenants.
	Domains []domainItem `json:"domains,omitempty"`
	// What roles are usually held on.
	Projects []projectItem `json:"projects,omitempty"`
	// People and workloads.
	Users []userItem `json:"users,omitempty"`
	// Sets of users.
	Groups []groupItem `json:"groups,omitempty"`
	// Members of groups that are declared elsewhere.
	Memberships []membershipItem `json:"memberships,omitempty"`
	// The names that policies test for.
	Roles []roleItem `json:"roles,omitempty"`
	// Who holds which role where.
	Assignments []assignmentItem `json:"assignments,omitempty"`
	// Rules that turn a certificate's attributes into a user.
	Mappings []mappingItem `json:"mappings,omitempty"`
	// Which mapping applies to which issuer.
	Providers []providerItem `json:"identity_providers,omitempty"`
	// Tokens that are refused. `directory export` writes them.
	Revocations []revocationItem `json:"revoked_tokens,omitempty"`
}

type origin struct {
	At textfile.Position `json:"-"`
	// The owner to create the record under. Default: whoever applies the file.
	Owner Owner `json:"owner,omitempty"`
}

type naming struct {
	// What other records refer to. Default: the name.
	ID string `json:"id"`
	// What mappings, headers and policies see. Default: the id.
	Name string `json:"name"`
	// Free text.
	Description string `json:"description,omitempty"`
}

type enabling struct {
	// Set to false to refuse everything that depends on the record. Default: `true`.
	Enabled *bool `json:"enabled,omitempty"`
}

type domainItem struct {
	naming
	enabling
	origin
}

type projectItem struct {
	naming
	// The project's domain.
	DomainID string `json:"domain_id"`
	// The project above this one, in the same domain.
	ParentID string `json:"parent_id,omitempty"`
	enabling
	origin
}

type userItem struct {
	naming
	// The user's domain.
	DomainID string `json:"domain_id"`
	// An address that a mapping can be made to match.
	Email string `json:"email,omitempty"`
	// The scope of the user's tokens, and of services with `default_scope: user_project`.
	DefaultProjectID string `json:"default_project_id,omitempty"`
	enabling
	origin
}

type groupItem struct {
	naming
	// The group's domain.
	DomainID string `json:"domain_id"`
	// The ids of the users in the group, from any domain.
	Members []string `json:"members,omitempty"`
	origin
}

type membershipItem struct {
	// The group's id.
	Group string `json:"group"`
	// The user's id.
	User string `json:"user"`
	origin
}

type roleItem struct {
	naming
	// Makes the role specific to a domain: policies then see only the global roles that it implies.
	DomainID string `json:"domain_id,omitempty"`
	// The ids of the roles that come with this one.
	Implies []string `json:"implies,omitempty"`
	origin
}

type assignmentItem struct {
	// The role's id.
	Role string `json:"role"`
	// The id of the user who holds it.
	User string `json:"user,omitempty"`
	// The id of the group that holds it.
	Group string `json:"group,omitempty"`
	// The id of the project that it is held on.
	Project string `json:"project,omitempty"`
	// The id of the domain that it is held on.
	Domain string `json:"domain,omitempty"`
	// `all`, for a role on the system.
	System string `json:"system,omitempty"`
	// Hold the role on every project below the project or domain, and not on that itself.
	Inherited bool `json:"inherited,omitempty"`
	origin
}

type mappingItem struct {
	// What identity providers refer to.
	ID string `json:"id"`
	// The version of Keystone's rule language. Default: `1.0`.
	SchemaVersion string `json:"schema_version,omitempty"`
	// The rules, as in Keystone.
	Rules json.RawMessage `json:"rules"`
	origin
}

type providerItem struct {
	// The provider's id. Default: the hex SHA-256 of the issuer.
	ID string `json:"id"`
	// The issuer's DN, a SPIFFE trust domain such as `spiffe://cluster.local`, or a token issuer's URL.
	Issuer string `json:"issuer,omitempty"`
	// The id of the mapping for each protocol, such as `x509`.
	Protocols map[string]string `json:"protocols,omitempty"`
	// The ids of the only domains that the provider may speak for. Default: all.
	Domains []string `json:"domains,omitempty"`
	// The domain of ephemeral users whose mapping names none.
	DomainID string `json:"domain_id,omitempty"`
	// Kept for the federation API.
	RemoteIDs []string `json:"remote_ids,omitempty"`
	// Kept for the federation API.
	AuthorizationTTL *int `json:"authorization_ttl,omitempty"`
	// Free text.
	Description string `json:"description,omitempty"`
	enabling
	origin
}

type revocationItem struct {
	// The token's id.
	ID string `json:"id"`
	// When the token expires, in RFC 3339 form.
	ExpiresAt time.Time `json:"expires_at"`
	origin
}

// Parse returns an edit, by the Operator, that puts all that a directory file declares.
func Parse(name string, raw []byte) (Edit, error) {
	edit := Edit{Owner: Operator}
	if err := edit.Parse(name, raw); err != nil {
		return Edit{}, err
	}
	return edit, nil
}

// Parse adds all that a directory file declares to the edit.
func (e *Edit) Parse(name string, raw []byte) error {
	documents, err := textfile.Parse(name, raw)
	if err != nil {
		return err
	}
	if len(documents) == 0 {
		// An editor or a shell redirection empties a file before it writes it.
		return textfile.Position{File: name}.Errorf("the file is empty; write {} if it is meant to declare nothing")
	}
	reader := fileReader{Edit: e}
	for _, document := range documents {
		var file File
		if err := textfile.Bind(name, document, &file); err != nil {
			return err
		}
		reader.read(&file)
	}
	if len(reader.first) > 0 {
		return &reader.problems
	}
	return nil
}

// Claim makes owner the edit's, and that of all its records whatever a file said.
func (e *Edit) Claim(owner Owner) {
	e.Owner = owner
	for i := range e.puts {
		e.puts[i].Owner = ""
	}
}

type fileReader struct {
	*Edit
	problems
}

func (r *fileReader) put(from origin, record Record) *wanted {
	if from.Owner != "" && from.Owner != Files && from.Owner != Keystone {
		if err := from.Owner.Check(); err != nil {
			r.add(from.At, "%w", err)
		}
	}
	r.puts = append(r.puts, wanted{Entry: Entry{record, from.Owner}, at: from.At})
	return &r.puts[len(r.puts)-1]
}

func (n naming) id() string   { return cmp.Or(n.ID, n.Name) }
func (n naming) name() string { return cmp.Or(n.Name, n.ID) }
func (e enabling) on() bool   { return e.Enabled == nil || *e.Enabled }

func (r *fileReader) read(file *File) {
	r.AllowDangling = r.AllowDangling || file.AllowDangling
	for _, d := range file.Domains {
		r.put(d.origin, Domain{d.id(), d.name(), d.Description, d.on()})
	}
	for _, p := range file.Projects {
		r.put(p.origin, Project{p.id(), p.name(), p.DomainID, p.ParentID, p.Description, p.on()}).idFromName = p.ID == ""
	}
	for _, u := range file.Users {
		r.put(u.origin, User{u.id(), u.name(), u.DomainID, u.Email, u.DefaultProjectID, u.Description, u.on()}).idFromName = u.ID == ""
	}
	for _, g := range file.Groups {
		put := r.put(g.origin, Group{g.id(), g.name(), g.DomainID, g.Description})
		put.idFromName, put.listsMembers = g.ID == "", true
		for _, user := range g.Members {
			r.put(g.origin, Membership{g.id(), user})
		}
	}
	for _, m := range file.Memberships {
		r.put(m.origin, Membership{m.Group, m.User})
	}
	for _, role := range file.Roles {
		r.put(role.origin, Role{role.id(), role.name(), role.DomainID, role.Implies, role.Description}).idFromName = role.ID == ""
	}
	for _, a := range file.Assignments {
		if a.System != "" && a.System != "all" {
			r.add(a.At, "system must be all, not %q", a.System)
		}
		r.put(a.origin, Assignment{a.Role, a.User, a.Group, Scope{a.Project, a.Domain, a.System != ""}, a.Inherited})
	}
	for _, m := range file.Mappings {
		r.put(m.origin, Mapping{ID: m.ID, SchemaVersion: m.SchemaVersion, Rules: m.Rules})
	}
	for _, p := range file.Providers {
		id, err := p.id()
		if err != nil {
			r.add(p.At, "identity provider: %w", err)
		}
		r.put(p.origin, Provider{id, p.Issuer, p.Protocols, p.Domains, p.DomainID, p.RemoteIDs, p.AuthorizationTTL, p.Description, p.on()})
	}
	for _, token := range file.Revocations {
		r.put(token.origin, Revocation{token.ID, token.ExpiresAt.UTC()})
	}
}

func (p providerItem) id() (string, error) {
	issuer := strings.TrimSpace(p.Issuer)
	switch {
	case issuer == "" && p.ID == "":
		return "", errors.New("give its issuer, or its id")
	case issuer == "":
		return p.ID, nil
	}
	// What was meant as a DN and is not one would give an id that no certificate has.
	if beforeURI, _, _ := strings.Cut(issuer, "://"); strings.Contains(beforeURI, "=") {
		if _, err := dn.Parse(issuer); err != nil {
			return "", err
		}
	}
	derived := mapping.ProviderID(issuer)
	if p.ID != "" && p.ID != derived {
		return "", errors.New("its id is not the one that its issuer gives, " + derived + "; leave out one of the two")
	}
	return derived, nil
}
