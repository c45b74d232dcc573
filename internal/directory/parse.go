package directory

import (
	"cmp"
	"errors"
	"strings"
	"sync"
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
	return e.ParseReporting(name, raw, func(int, int) {})
}

// ParseReporting is Parse, and tells how many of a large file's bytes it has read.
func (e *Edit) ParseReporting(name string, raw []byte, report func(read, size int)) error {
	text, err := textfile.Decode(name, raw)
	if err != nil {
		return err
	}
	reader := &fileReader{Edit: *e}
	if err = reader.parseParts(name, text, report); errors.Is(err, textfile.ErrIndivisible) {
		reader = &fileReader{Edit: *e}
		err = reader.parseWhole(name, text)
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

// parseParts takes the records of one part while the next is being parsed.
func (r *fileReader) parseParts(name string, text []byte, report func(read, size int)) error {
	parts := make(chan *File, 64)
	var reading sync.WaitGroup
	reading.Go(func() {
		for part := range parts {
			r.read(part)
		}
	})
	defer reading.Wait()
	defer close(parts)
	var mistakes error
	err := textfile.Parts(name, text, func(node *yaml.Node, read int) error {
		report(read, len(text))
		part := new(File)
		if err := textfile.Bind(name, node, part); err == nil {
			parts <- part
		} else if mistakes = errors.Join(mistakes, err); strings.Count(mistakes.Error(), "\n") >= maxProblems {
			return mistakes
		}
		return nil
	})
	return cmp.Or(err, mistakes)
}

func (r *fileReader) parseWhole(name string, text []byte) error {
	documents, err := textfile.Parse(name, text)
	if err == nil && len(documents) == 0 {
		// An editor or a shell redirection empties a file before it writes it.
		return textfile.Position{File: name}.Errorf("the file is empty; write {} if it is meant to declare nothing")
	}
	for i := 0; err == nil && i < len(documents); i++ {
		var file File
		if err = textfile.Bind(name, documents[i], &file); err == nil {
			r.read(&file)
		}
	}
	return err
}

// Claim makes owner the edit's, and that of all its records whatever a file said.
func (e *Edit) Claim(owner Owner) {
	e.Owner = owner
	for i := range e.puts.count {
		e.puts.at(i).owner = 0
	}
}

type fileReader struct {
	Edit
	mistakes problems
	// soundOwner is the last that passed its check, which is slow.
	soundOwner Owner
}

func (r *fileReader) put(from origin, record Record) *declaration {
	if from.Owner != "" && from.Owner != r.soundOwner {
		if err := from.Owner.Check(); err != nil {
			r.mistakes.add(from.At, "%w", err)
		} else {
			r.soundOwner = from.Owner
		}
	}
	return r.Edit.put(wanted{Entry: Entry{record, from.Owner}, at: from.At})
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
		if dottedAttribute.MatchString(issuer) {
			return p.ID, nil // An export of what the first release stored.
		}
		return "", errors.New("its id is not the one that its issuer gives, " + derived + "; leave out one of the two")
	}
	return derived, nil
}
