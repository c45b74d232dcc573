package console

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/decision"
)

// surveyLifetime is how long a survey, with its index of the directory, is held in memory.
const surveyLifetime = 5 * time.Minute

// surveyCache keeps a survey while its engine and directory stand.
type surveyCache struct{ latest atomic.Pointer[keptSurvey] }

type keptSurvey struct {
	*access.Survey
	engine *decision.Engine
	serial uint64
}

func (v *visit) survey() *access.Survey {
	cache := &v.console.surveys
	if kept := cache.latest.Load(); kept != nil && kept.engine == v.Engine && kept.serial == v.dir.Serial() {
		return kept.Survey
	}
	made, serial := access.New(v.Engine, v.dir, v.now), v.dir.Serial()
	cache.latest.Store(&keptSurvey{made, v.Engine, serial})
	// The timer holds no survey, so one that is replaced is freed at once.
	time.AfterFunc(surveyLifetime, func() {
		if kept := cache.latest.Load(); kept != nil && kept.serial == serial {
			cache.latest.CompareAndSwap(kept, nil)
		}
	})
	return made
}

// warningCache finds a directory's warnings, which takes reading all of it, apart from any page.
type warningCache struct {
	mu     sync.Mutex
	serial uint64
	found  []string
	// searching is nil unless a search runs, and is closed when that ends.
	searching chan struct{}
	// restUntil keeps long searches of a directory that changes often to their share of a CPU.
	restUntil time.Time
}

// searchable is a directory's snapshot.
type searchable interface {
	Serial() uint64
	Warnings() []string
}

// of returns the latest warnings that are known, and whether they are those of dir.
func (c *warningCache) of(dir searchable) (warnings []string, current bool) {
	c.mu.Lock()
	if c.serial != dir.Serial() && c.searching == nil && time.Now().After(c.restUntil) {
		c.searching = make(chan struct{})
		go c.search(dir)
	}
	searching := c.searching
	c.mu.Unlock()
	if searching != nil {
		select {
		case <-searching:
		case <-time.After(partTimeout):
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.found, c.serial == dir.Serial()
}

func (c *warningCache) search(dir searchable) {
	began := time.Now()
	found := dir.Warnings()
	c.mu.Lock()
	defer c.mu.Unlock()
	if took := time.Since(began); took > partTimeout {
		c.restUntil = began.Add(pageShare * took)
	}
	close(c.searching)
	c.serial, c.found, c.searching = dir.Serial(), found, nil
}
