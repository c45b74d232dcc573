package directory

// Action is what a change does to a record.
type Action uint8

// The actions.
const (
	Create Action = iota
	Update
	Delete
)

func (a Action) String() string { return [...]string{"create", "update", "delete"}[a] }

// Change is one step of a write. That of a deletion holds the record as it was.
type Change struct {
	Action Action
	Entry
}

func (c Change) String() string { return c.Action.String() + " " + c.Record.String() }

// ChangeList is one atomic write: [Changes], or what [Snapshot.PlanList] returns.
type ChangeList interface {
	Len() int
	At(index int) Change
	// Count returns how many of the changes have that action.
	Count(action Action) int
}

// Changes is one atomic write, as [Snapshot.Plan] makes it.
type Changes []Change

// Len implements ChangeList.
func (c Changes) Len() int { return len(c) }

// At implements ChangeList.
func (c Changes) At(index int) Change { return c[index] }

// Count implements ChangeList.
func (c Changes) Count(action Action) int {
	count := 0
	for _, change := range c {
		if change.Action == action {
			count++
		}
	}
	return count
}

// Collect returns a list as a slice, which is nil for none.
func Collect(list ChangeList) Changes {
	changes, isSlice := list.(Changes)
	for i := 0; !isSlice && list != nil && i < list.Len(); i++ {
		changes = append(changes, list.At(i))
	}
	return changes
}

// pool holds entries compactly. Nearly all of a large write is assignments,
// which as grants take a sixth of the memory and none of the collector's time.
type pool struct {
	symbols *symbols
	others  []Record
}

// pooled is an entry of a pool: a sound assignment, or else an owner and one of the others.
type pooled struct {
	grant
	// other counts from one.
	other uint32
}

func (p pooled) isGrant() bool { return p.other == 0 }

func (p *pool) add(entry Entry) pooled {
	if assignment, ok := entry.Record.(Assignment); ok && assignment.Check() == nil {
		return pooled{grant: p.symbols.ownedGrant(assignment, entry.Owner)}
	}
	p.others = append(p.others, entry.Record)
	return pooled{grant{owner: p.symbols.intern(string(entry.Owner))}, uint32(len(p.others))} // Memory runs out long before 2³² records.
}

func (p *pool) entry(item pooled) Entry {
	texts := p.symbols.all()
	if item.isGrant() {
		return Entry{item.assignment(texts), Owner(texts[item.owner])}
	}
	return Entry{p.others[item.other-1], Owner(texts[item.owner])}
}

// compactChanges is a ChangeList in a pool.
type compactChanges struct {
	pool
	steps  pages[compactChange]
	counts [Delete + 1]int
	// after, unless nil, is what the changes make of before.
	before, after *Snapshot
}

type compactChange struct {
	pooled
	action Action
}

func (c *compactChanges) Len() int                { return c.steps.count }
func (c *compactChanges) Count(action Action) int { return c.counts[action] }

func (c *compactChanges) At(index int) Change {
	step := c.steps.at(index)
	return Change{step.action, c.entry(step.pooled)}
}

func (c *compactChanges) append(change Change) { c.appendPooled(change.Action, c.add(change.Entry)) }

func (c *compactChanges) appendPooled(action Action, item pooled) {
	c.steps.add(compactChange{item, action})
	c.counts[action]++
}

// translation gives the symbols of one table in another, and looks each up only once.
type translation struct {
	from     *symbols
	symbolOf func(string) symbol
	// known is one more than each answer so far.
	known []symbol
}

func (t *translation) symbol(from symbol) symbol {
	for len(t.known) <= int(from) {
		t.known = append(t.known, 0)
	}
	if t.known[from] == 0 {
		t.known[from] = 1 + t.symbolOf(t.from.all()[from])
	}
	return t.known[from] - 1
}

func (t *translation) grant(g grant) grant {
	return grant{t.symbol(g.actor), t.symbol(g.target), t.symbol(g.role), t.symbol(g.owner), t.symbol(g.end), g.form}
}
