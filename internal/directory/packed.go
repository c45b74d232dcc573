package directory

import (
	"encoding/binary"
	"errors"
	"sync"
)

// packedLayout starts a packed snapshot. Any change to what is packed needs a new
// one, such as a new field of a user, so that no release trusts another's.
const packedLayout = "keyway packed 1\n"

var errNotPacked = errors.New("the packed directory is damaged, or was made by another release")

// Pack returns the directory in a form that loads many times as fast as its
// records: the symbols, then the many kinds of record in the order of their trees,
// then the others as they are stored.
func (s *Snapshot) Pack() ([]byte, error) {
	p := &packer{}
	packTable(p, &s.users)
	packTable(p, &s.projects)
	var others []Entry
	for _, table := range []anyTable{&s.domains, &s.groups, &s.roles, &s.mappings, &s.providers} {
		table.entries()(func(entry Entry) bool { others = append(others, entry); return true })
	}
	s.byExpiry.Scan(func(r Revocation) bool { others = append(others, Entry{r, Operator}); return true })
	s.Blocks()(func(b Block) bool { others = append(others, Entry{b, Operator}); return true })
	p.number(len(others))
	for _, entry := range others {
		key, value, err := Change{Entry: entry}.Encode()
		if err != nil {
			return nil, err
		}
		p.text(key, value)
	}

	links := &packer{numbers: make([]byte, 0, 10*(s.members.Len()+s.grants.Len()))}
	links.number(s.members.Len())
	s.members.Scan(func(m member) bool { links.symbol(m.user, m.group, m.owner, m.end); return true })
	links.number(s.grants.Len())
	s.grants.Scan(func(g grant) bool {
		links.symbol(g.actor, g.target, g.role, g.owner, g.end, symbol(g.form))
		return true
	})

	symbols, texts := &packer{}, s.symbols.all()
	symbols.number(len(texts))
	symbols.text(texts...)

	packed := []byte(packedLayout)
	for _, part := range [][]byte{symbols.numbers, symbols.texts, p.numbers, p.texts, links.numbers, links.texts} {
		packed = append(binary.AppendUvarint(packed, uint64(len(part))), part...)
	}
	return packed, nil
}

// packer keeps texts apart from numbers, so that they can be unpacked as one string.
type packer struct{ numbers, texts []byte }

func (p *packer) number(n int) { p.numbers = binary.AppendUvarint(p.numbers, uint64(n)) }

func (p *packer) symbol(symbols ...symbol) {
	for _, each := range symbols {
		p.number(int(each))
	}
}

func (p *packer) text(texts ...string) {
	for _, each := range texts {
		p.number(len(each))
		p.texts = append(p.texts, each...)
	}
}

// fields points at all the fields of a user or a project. For other records it is zero.
type fields struct {
	ids, texts [3]*string
	enabled    *bool
}

// fieldsOf points a text that the record lacks at spare.
func fieldsOf[T identified](record *T, spare *string) fields {
	switch r := any(record).(type) {
	case *User:
		return fields{[3]*string{&r.ID, &r.DomainID, &r.DefaultProjectID}, [3]*string{&r.Name, &r.Description, &r.Email}, &r.Enabled}
	case *Project:
		return fields{[3]*string{&r.ID, &r.DomainID, &r.ParentID}, [3]*string{&r.Name, &r.Description, spare}, &r.Enabled}
	}
	return fields{}
}

func packTable[T identified](p *packer, t *table[T]) {
	p.number(t.size())
	spare := new(string)
	t.byName.Scan(func(next nameEntry) bool {
		row := next.row.(*row[T]) // The table holds no other.
		f, enabled := fieldsOf(&row.record, spare), 0
		if *f.enabled {
			enabled = 1
		}
		p.symbol(t.symbols.find(*f.ids[0]), t.symbols.find(*f.ids[1]), t.symbols.find(*f.ids[2]), t.symbols.intern(string(row.owner)))
		p.text(*f.texts[0], *f.texts[1], *f.texts[2])
		p.number(enabled)
		return true
	})
}

// Unpack returns a builder that starts from what [Snapshot.Pack] packed. It
// notices bytes that make no sense, but not all damage: that needs a checksum.
func Unpack(packed []byte) (*Builder, error) {
	all := &unpacker{numbers: packed}
	if string(all.bytes(len(packedLayout))) != packedLayout {
		return nil, errNotPacked
	}
	var parts [3]unpacker
	for i := range parts {
		parts[i] = unpacker{numbers: all.bytes(all.count()), texts: string(all.bytes(all.count()))}
	}
	ids, records, links := &parts[0], &parts[1], &parts[2]
	texts := make([]string, ids.count())
	for i := range texts {
		texts[i] = ids.text()
	}
	if len(texts) == 0 || texts[0] != "" {
		return nil, errNotPacked
	}
	records.symbols, links.symbols = len(texts), len(texts)
	builder := emptyWith(&symbols{texts: texts}).Builder()
	s := builder.next

	var linking sync.WaitGroup
	linking.Go(func() { links.links(s) })
	s.symbols.byText = make(map[string]symbol, len(texts))
	for i, text := range texts {
		s.symbols.byText[text] = symbol(i)
	}
	unpackTable(records, &s.users)
	unpackTable(records, &s.projects)
	linking.Wait()
	for range records.count() {
		change, err := Decode(records.text(), records.text())
		if err != nil {
			return nil, errNotPacked
		}
		builder.Apply(change)
	}
	if all.failed || ids.failed || records.failed || links.failed {
		return nil, errNotPacked
	}
	return builder, nil
}

// unpacker reads what a packer wrote. Where that fails it gives zero.
type unpacker struct {
	numbers []byte
	texts   string
	// symbols is how many there are.
	symbols int
	failed  bool
}

func (u *unpacker) below(limit int) int {
	n, size := binary.Uvarint(u.numbers)
	if size <= 0 || n >= uint64(limit) {
		u.failed = true
		return 0
	}
	u.numbers = u.numbers[size:]
	return int(n)
}

// count is of things that each take at least a byte.
func (u *unpacker) count() int     { return u.below(len(u.numbers)) }
func (u *unpacker) symbol() symbol { return symbol(u.below(u.symbols)) }

func (u *unpacker) bytes(length int) (taken []byte) {
	u.failed, length = u.failed || length > len(u.numbers), min(length, len(u.numbers))
	taken, u.numbers = u.numbers[:length], u.numbers[length:]
	return taken
}

func (u *unpacker) text() (text string) {
	length := u.below(len(u.texts) + 1)
	text, u.texts = u.texts[:length], u.texts[length:]
	return text
}

func (u *unpacker) links(s *Snapshot) {
	for range u.count() {
		added := member{u.symbol(), u.symbol(), u.symbol(), u.symbol()}
		old, _ := s.members.Load(added)
		s.memberReplaced(old, added)
	}
	for range u.count() {
		added := grant{u.symbol(), u.symbol(), u.symbol(), u.symbol(), u.symbol(), form(u.below(int(inherited) << 1))}
		old, _ := s.grants.Load(added)
		s.grantReplaced(old, added)
	}
}

func unpackTable[T identified](u *unpacker, t *table[T]) {
	texts, spare := t.symbols.all(), new(string)
	rows, byID := make([]row[T], u.count()), make([]*row[T], len(texts))
	for i := range rows {
		added, id := &rows[i], u.symbol()
		f := fieldsOf(&added.record, spare)
		*f.ids[0], *f.ids[1], *f.ids[2], added.owner = texts[id], texts[u.symbol()], texts[u.symbol()], Owner(texts[u.symbol()])
		*f.texts[0], *f.texts[1], *f.texts[2], *f.enabled = u.text(), u.text(), u.text(), u.below(2) == 1
		t.byName.Load(nameEntry{added.identity(), added})
		byID[id] = added
	}
	for id, added := range byID {
		if added != nil {
			t.byID.Load(symbol(id), added)
		}
	}
}
