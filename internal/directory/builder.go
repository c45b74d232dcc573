package directory

import (
	"sync/atomic"
	"time"
)

// Empty returns the directory of a store that was never written.
func Empty() *Snapshot { return emptyWith(newSymbols()) }

func emptyWith(symbols *symbols) *Snapshot {
	return &Snapshot{
		serial: serials.Add(1), userVersions: userVersions{everyone: serials.Add(1)}, symbols: symbols,
		domains: newTable[Domain](symbols), projects: newTable[Project](symbols),
		users: newTable[User](symbols), groups: newTable[Group](symbols), roles: newTable[Role](symbols),
		mappings: newTable[Mapping](symbols), providers: newTable[Provider](symbols),
		members: newSet(memberLess), grants: newSet(grantLess), revocations: newIndex[string, time.Time](),
		blocks: newSet(blockRowLess), endings: newSet(endingLess),
		byExpiry: newSet(func(a, b Revocation) bool {
			return a.ExpiresAt.Before(b.ExpiresAt) || a.ExpiresAt.Equal(b.ExpiresAt) && a.TokenID < b.TokenID
		}),
	}
}

var serials atomic.Uint64

// With returns the directory that an edit would leave, at the same version.
func (s *Snapshot) With(edit Edit) (*Snapshot, error) {
	changes, err := s.PlanList(edit)
	if err != nil {
		return nil, err
	}
	return s.After(changes), nil
}

// After returns the directory that planned changes would leave, at the same version.
func (s *Snapshot) After(changes ChangeList) *Snapshot {
	compact, isCompact := changes.(*compactChanges)
	if isCompact && compact.before == s && compact.after != nil {
		return compact.after
	}
	builder := s.Builder()
	if isCompact {
		builder.applyCompact(compact)
	} else {
		builder.Apply(Collect(changes)...)
	}
	return builder.Snapshot(s.version)
}

// Builder derives one snapshot from another, at the cost of what changes. It
// checks nothing: its changes come from Plan, or from a store.
type Builder struct {
	next        *Snapshot
	userVersion uint64
	// firstGrants collects the assignments of a directory that had none, since
	// sorting them once is several times as quick as inserting each.
	firstGrants pages[grant]
}

// Builder starts from s, which stays as it is.
func (s *Snapshot) Builder() *Builder {
	return &Builder{userVersion: serials.Add(1), next: &Snapshot{
		version: s.version, userVersions: s.userVersions, symbols: s.symbols,
		domains: s.domains.fork(), projects: s.projects.fork(),
		users: s.users.fork(), groups: s.groups.fork(), roles: s.roles.fork(),
		mappings: s.mappings.fork(), providers: s.providers.fork(),
		members: s.members.fork(), grants: s.grants.fork(),
		revocations: s.revocations.fork(), byExpiry: s.byExpiry.fork(),
		blocks: s.blocks.fork(), blockCount: s.blockCount, endings: s.endings.fork(), nextEnd: s.nextEnd,
	}}
}

// Apply makes changes, in order. Making one again does no harm.
func (b *Builder) Apply(changes ...Change) {
	for _, change := range changes {
		b.apply(change)
	}
}

func (b *Builder) apply(change Change) {
	b.touch(change)
	switch assignment, isAssignment := change.Record.(Assignment); {
	case change.Action == Delete:
		b.loadFirstGrants()
		b.next.remove(change.Record)
	case isAssignment:
		b.putGrant(b.next.symbols.ownedGrant(assignment, change.Owner))
	default:
		b.next.put(change.Entry)
	}
}

func (b *Builder) applyCompact(changes *compactChanges) {
	own := translation{from: changes.symbols, symbolOf: b.next.symbols.intern}
	for i, step := range changes.steps.all {
		if !step.isGrant() || step.action == Delete {
			b.apply(changes.At(i))
			continue
		}
		var userID string
		if step.form&toGroup == 0 {
			userID = changes.symbols.all()[step.actor]
		}
		b.touchUser(userID)
		b.putGrant(own.grant(step.grant))
	}
}

func (b *Builder) putGrant(added grant) {
	if b.next.grants.Len() > 0 {
		b.next.putGrant(added)
		return
	}
	b.firstGrants.add(added)
}

// loadFirstGrants keeps the later of two that differ only in their owner or their end.
func (b *Builder) loadFirstGrants() {
	for _, index := range sortedGrants(&b.firstGrants) {
		next := *b.firstGrants.at(int(index))
		old, _ := b.next.grants.Load(next)
		b.next.grantReplaced(old, next)
	}
	b.firstGrants = pages[grant]{}
}

func (s *symbols) ownedGrant(assignment Assignment, owner Owner) grant {
	owned := assignment.grant(s.intern)
	owned.owner, owned.end = s.intern(string(owner)), s.intern(endText(assignment.ExpiresAt))
	return owned
}

func (s *Snapshot) putGrant(added grant) {
	old, _ := s.grants.Set(added)
	s.grantReplaced(old, added)
}

// grantReplaced keeps the endings in step. Either grant may be zero.
func (s *Snapshot) grantReplaced(old, added grant) {
	if old.end != added.end {
		s.dropEnding(old.assignment(s.symbols.all()))
		s.addEnding(added.assignment(s.symbols.all()))
	}
}

func (s *Snapshot) memberReplaced(old, added member) {
	if old.end != added.end {
		s.dropEnding(old.membership(s.symbols.all()))
		s.addEnding(added.membership(s.symbols.all()))
	}
}

// Snapshot ends the builder's use and returns what it built.
func (b *Builder) Snapshot(version Version) *Snapshot {
	b.loadFirstGrants()
	built := b.next
	b.next = nil
	if version.Epoch != built.version.Epoch {
		built.userVersions.everyone = b.userVersion
	}
	// A record needs at most five symbols. The rest are those of deleted
	// records, which only starting afresh can drop.
	const symbolsPerRecord, spareSymbols = 5, 10_000
	if len(built.symbols.all()) > symbolsPerRecord*built.Len()+spareSymbols {
		fresh := Empty()
		for entry := range built.Entries() {
			fresh.put(entry)
		}
		built = fresh
	}
	built.version, built.serial = version, serials.Add(1)
	return built
}

func (s *Snapshot) put(entry Entry) {
	switch record := entry.Record.(type) {
	case Assignment:
		s.putGrant(s.symbols.ownedGrant(record, entry.Owner))
	case Membership:
		added := record.member(s.symbols.intern)
		added.owner, added.end = s.symbols.intern(string(entry.Owner)), s.symbols.intern(endText(record.ExpiresAt))
		old, _ := s.members.Set(added)
		s.memberReplaced(old, added)
	case Block:
		s.putBlock(record)
	case Revocation:
		s.remove(record)
		s.revocations.Set(record.TokenID, record.ExpiresAt)
		s.byExpiry.Set(record)
	case Mapping:
		record.compiled, _ = record.compile() // See Snapshot.Mapping for rules that do not compile.
		s.mappings.put(record, entry.Owner)
	default:
		table, _ := s.tableOf(record)
		table.put(record, entry.Owner)
	}
}

func (s *Snapshot) remove(like Record) {
	switch like := like.(type) {
	case Assignment:
		old, _ := s.grants.Delete(like.grant(s.symbols.find))
		s.grantReplaced(old, grant{})
	case Membership:
		old, _ := s.members.Delete(like.member(s.symbols.find))
		s.memberReplaced(old, member{})
	case Block:
		s.removeBlock(like)
	case Revocation:
		if expiry, removed := s.revocations.Delete(like.TokenID); removed {
			s.byExpiry.Delete(Revocation{like.TokenID, expiry})
		}
	default:
		table, id := s.tableOf(like)
		table.remove(id)
	}
}
