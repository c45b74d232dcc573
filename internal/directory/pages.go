package directory

const pageSize = 256

// pages is a list that grows without being copied, which for a large one would
// take twice its memory. As with a slice, a copy does not see what is added later.
type pages[T any] struct {
	pages []*[pageSize]T
	count int
}

func (p *pages[T]) at(index int) *T { return &p.pages[index/pageSize][index%pageSize] }

func (p *pages[T]) add(item T) *T {
	if p.count%pageSize == 0 {
		p.pages = append(p.pages, new([pageSize]T))
	}
	added := p.at(p.count)
	*added = item
	p.count++
	return added
}

func (p *pages[T]) all(yield func(int, T) bool) {
	for i := range p.count {
		if !yield(i, *p.at(i)) {
			return
		}
	}
}
