package directory

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

// A store keeps a record as a key and a value, both text with no tab or newline.
//
//	user/ID                              OWNER {"id":…}     and likewise the other kinds
//	member/GROUP/USER                    OWNER
//	grant/ROLE/user/ID/project/ID        OWNER              or group, domain, system/all
//	grant/ROLE/user/ID/domain/ID/below   OWNER              inherited
//
// Format 2 adds these:
//
//	grant/… and member/…                 OWNER TIME         one that ends
//	block/user/ID                        OWNER {…}          or spiffe/ID, fingerprint/HEX, serial/HEX/ISSUER
//
// Ids are escaped, so no id can imitate the rest of a key.
var (
	escaper   = strings.NewReplacer("%", "%25", "/", "%2F")
	unescaper = strings.NewReplacer("%25", "%", "%2F", "/")
)

func joinKey(parts ...string) string {
	for i, part := range parts {
		if strings.Contains(part, "%") || strings.Contains(part, "/") {
			parts[i] = escaper.Replace(part)
		}
	}
	return strings.Join(parts, "/")
}

// Key returns the key that a record is stored under. It starts with a lower-case letter.
func Key(record Record) string {
	switch r := record.(type) {
	case Assignment:
		parts := []string{"grant", r.RoleID, "user", r.UserID, "project", r.ProjectID, "below"}
		if r.GroupID != "" {
			parts[2], parts[3] = "group", r.GroupID
		}
		if r.System {
			parts[4], parts[5] = "system", "all"
		} else if r.DomainID != "" {
			parts[4], parts[5] = "domain", r.DomainID
		}
		if !r.Inherited {
			parts = parts[:6]
		}
		return joinKey(parts...)
	case Membership:
		return joinKey("member", r.GroupID, r.UserID)
	case Revocation:
		return joinKey("revoked", r.TokenID)
	case Block:
		return joinKey(r.keyParts()...)
	case Provider:
		return joinKey("provider", r.ID)
	case identified:
		return joinKey(r.Kind(), r.identity().id)
	}
	panic("directory: no key for a " + record.Kind())
}

// Encode returns the key and the value that a change stores. A deletion has no value.
func (c Change) Encode() (key, value string, err error) {
	key = Key(c.Record)
	if c.Action == Delete {
		return key, "", nil
	}
	switch c.Record.(type) {
	case Assignment, Membership:
		if end := EndOf(c.Record); !end.IsZero() {
			return key, string(c.Owner) + " " + endText(end), nil
		}
		return key, string(c.Owner), nil
	}
	text, err := json.Marshal(c.Record)
	return key, string(c.Owner) + " " + string(text), err
}

// FormatOf returns the first store format that can hold the changes.
func FormatOf(changes ChangeList) int {
	compact, _ := changes.(*compactChanges)
	for i := range changes.Len() {
		if compact != nil && compact.steps.at(i).isGrant() && compact.steps.at(i).end == 0 {
			continue
		}
		change := changes.At(i)
		if _, block := change.Record.(Block); change.Action != Delete && (block || !EndOf(change.Record).IsZero()) {
			return 2
		}
	}
	return 1
}

// Decode is the reverse of Encode, but that it calls every put an Update.
func Decode(key, value string) (Change, error) {
	owner, text, _ := strings.Cut(value, " ")
	parts := make([]string, 0, 8)
	for part := range strings.SplitSeq(key, "/") {
		if strings.Contains(part, "%") {
			part = unescaper.Replace(part)
		}
		parts = append(parts, part)
	}
	var record Record
	switch {
	case parts[0] == "grant":
		if end, ok := decodeEnd(text); ok {
			record = decodeAssignment(parts[1:], end)
		}
	case parts[0] == "member" && len(parts) == 3:
		if end, ok := decodeEnd(text); ok {
			record = Membership{parts[1], parts[2], end}
		}
	case parts[0] == "block":
		record = decodeBlock(parts[1:], text)
	case len(parts) == 2 && (text != "" || value == ""):
		if record = decodeIdentified(parts[0], parts[1], text); record != nil && Key(record) != key {
			record = nil
		}
	}
	switch {
	case record == nil:
		return Change{}, fmt.Errorf("the stored record %q cannot be read", key)
	case value == "":
		return Change{Delete, Entry{Record: record}}, nil
	}
	return Change{Update, Entry{record, internOwner(owner)}}, nil
}

// internOwner keeps a record from holding on to the text that it was decoded from.
func internOwner(name string) Owner {
	for _, usual := range []Owner{Operator, Files, Keystone} {
		if name == string(usual) {
			return usual
		}
	}
	return Owner(strings.Clone(name))
}

func decodeEnd(text string) (end time.Time, ok bool) {
	end = endFromText(text)
	return end, text == "" || !end.IsZero()
}

func decodeAssignment(parts []string, end time.Time) Record {
	below := len(parts) == 6 && parts[5] == "below"
	if len(parts) != 5 && !below {
		return nil
	}
	a := Assignment{RoleID: parts[0], Inherited: below, ExpiresAt: end}
	switch parts[1] {
	case "user":
		a.UserID = parts[2]
	case "group":
		a.GroupID = parts[2]
	}
	switch parts[3] {
	case "project":
		a.ProjectID = parts[4]
	case "domain":
		a.DomainID = parts[4]
	case "system":
		a.System = parts[4] == "all"
	}
	if a.RoleID == "" || a.UserID == a.GroupID || !a.single() {
		return nil
	}
	return a
}

func decodeIdentified(kind, id, text string) Record {
	switch kind {
	case "domain":
		return filled(Domain{ID: id}, text)
	case "project":
		return filled(Project{ID: id}, text)
	case "user":
		return filled(User{ID: id}, text)
	case "group":
		return filled(Group{ID: id}, text)
	case "role":
		return filled(Role{ID: id}, text)
	case "mapping":
		return filled(Mapping{ID: id}, text)
	case "provider":
		return filled(Provider{ID: id}, text)
	case "revoked":
		return filled(Revocation{TokenID: id}, text)
	}
	return nil
}

func filled[T Record](record T, text string) Record {
	if text != "" && json.Unmarshal([]byte(text), &record) != nil {
		return nil
	}
	return record
}

// Needs lists the records that Plan reads to put or delete an assignment.
func (a Assignment) Needs() []Record { return append(a.references(), a) }
