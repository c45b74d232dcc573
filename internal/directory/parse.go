package directory

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/format/dn"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/mapping"
)

// Parse returns an edit, by the Operator, that puts all that a directory file declares.
func Parse(name string, raw []byte) (Edit, error) {
	edit := Edit{Owner: Operator}
	if err := edit.Parse(name, raw); err != nil {
		return Edit{}, err
	}
	return edit, nil
}

// Parse adds all that a directory file declares to the edit, or with an error nothing.
func (e *Edit) Parse(name string, raw []byte) error {
	text, err := textfile.Decode(name, raw)
	if err != nil {
		return err
	}
	reader := &fileReader{Edit: *e}
	if err = reader.parseChunks(name, text); errors.Is(err, errBadCut) {
		reader = &fileReader{Edit: *e}
		err = reader.parse(name, chunk{text: text, whole: true})
	}
	switch {
	case err != nil:
		return err
	case len(reader.mistakes.first) > 0:
		return &reader.mistakes
	}
	*e = reader.Edit
	return nil
}

// errBadCut says that only the whole file can show whether, and where, it is wrong.
var errBadCut = errors.New("a chunk of the file does not stand by itself")

func (r *fileReader) parseChunks(name string, text []byte) error {
	for chunk := range chunksOf(text) {
		if err := r.parse(name, chunk); err != nil {
			return err
		}
	}
	return nil
}

func (r *fileReader) parse(name string, from chunk) error {
	documents, err := textfile.Parse(name, from.text)
	if err != nil && !from.whole {
		return errBadCut
	} else if err != nil {
		return err
	}
	if len(documents) == 0 {
		// An editor or a shell redirection empties a file before it writes it.
		return textfile.Position{File: name}.Errorf("the file is empty; write {} if it is meant to declare nothing")
	}
	for _, document := range documents {
		shiftLines(document, from.lineOffset, map[*yaml.Node]bool{})
		var file File
		if err := textfile.Bind(name, document, &file); err != nil {
			return err
		}
		r.read(&file)
	}
	return nil
}

// shiftLines visits a node once, however many aliases lead to it.
func shiftLines(node *yaml.Node, by int, anchored map[*yaml.Node]bool) {
	if by == 0 || anchored[node] {
		return
	}
	if node.Anchor != "" {
		anchored[node] = true
	}
	node.Line += by
	for _, child := range node.Content {
		shiftLines(child, by, anchored)
	}
}

// Claim makes owner the edit's, and that of all its records whatever a file said.
func (e *Edit) Claim(owner Owner) {
	e.Owner = owner
	for i := range e.puts {
		e.puts[i].Owner = ""
	}
}

type fileReader struct {
	Edit
	mistakes problems
}

func (r *fileReader) put(from origin, record Record) *wanted {
	if from.Owner != "" && from.Owner != Files && from.Owner != Keystone {
		if err := from.Owner.Check(); err != nil {
			r.mistakes.add(from.At, "%w", err)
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
			r.put(g.origin, Membership{GroupID: g.id(), UserID: user})
		}
	}
	for _, m := range file.Memberships {
		r.put(m.origin, Membership{m.Group, m.User, r.end(m.origin, m.expiring)})
	}
	for _, role := range file.Roles {
		r.put(role.origin, Role{role.id(), role.name(), role.DomainID, role.Implies, role.Description}).idFromName = role.ID == ""
	}
	for _, a := range file.Assignments {
		if a.System != "" && a.System != "all" {
			r.mistakes.add(a.At, "system must be all, not %q", a.System)
		}
		r.put(a.origin, Assignment{a.Role, a.User, a.Group, Scope{a.Project, a.Domain, a.System != ""}, a.Inherited, r.end(a.origin, a.expiring)})
	}
	for _, m := range file.Mappings {
		r.put(m.origin, Mapping{ID: m.ID, SchemaVersion: m.SchemaVersion, Rules: m.Rules})
	}
	for _, p := range file.Providers {
		id, err := p.id()
		if err != nil {
			r.mistakes.add(p.At, "identity provider: %w", err)
		}
		if p.UserFrom != "" {
			r.putUserFrom(&p, id)
		}
		r.put(p.origin, Provider{id, p.Issuer, p.Protocols, p.Domains, p.DomainID, p.RemoteIDs, p.AuthorizationTTL, p.Description, p.on()})
	}
	for _, token := range file.Revocations {
		r.put(token.origin, Revocation{token.ID, token.ExpiresAt.UTC()})
	}
	for _, b := range file.Blocks {
		blocks, err := Block{b.User, b.SPIFFEID, b.Fingerprint, b.Issuer, b.Serial, b.Subject, b.Reason, r.end(b.origin, b.expiring)}.Respelt()
		if err != nil {
			r.mistakes.add(b.At, "block: %w", err)
		}
		for _, block := range blocks {
			r.put(b.origin, block)
		}
	}
}

func (r *fileReader) end(from origin, given expiring) time.Time {
	if given.ExpiresAt == "" {
		return time.Time{}
	}
	end, err := ParseTime(given.ExpiresAt)
	if err != nil {
		r.mistakes.add(from.At, "expires_at: %w", err)
	}
	return end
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
