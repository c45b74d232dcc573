package policy

import (
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/keyway/keyway/extauthz"
)

const (
	// maxKeySize keeps requests with large bodies or headers out of the memo.
	maxKeySize = 4 << 10
	// generationSize bounds the bytes in each of the memo's two generations.
	generationSize = 4 << 20
	// entryOverhead is about what the map spends on an entry.
	entryOverhead = 96
)

// memo remembers answers by all that they depend on, so an entry is never stale.
// When the recent generation fills it becomes the old one, and whatever is still
// asked for moves forward. Looking up a []byte does not allocate, which general
// caches with string keys cannot offer.
type memo struct {
	mutex       sync.RWMutex
	recent, old map[string]Answer
	size        int // of recent
}

func (m *memo) get(key []byte) (Answer, bool) {
	m.mutex.RLock()
	answer, isRecent := m.recent[string(key)]
	isOld := false
	if !isRecent {
		answer, isOld = m.old[string(key)]
	}
	m.mutex.RUnlock()
	if isOld {
		m.put(string(key), answer)
	}
	return answer, isRecent || isOld
}

func (m *memo) put(key string, answer Answer) {
	size := entryOverhead + len(key) + editsSize(answer.Edits)
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.size += size; m.recent == nil || m.size > generationSize {
		m.recent, m.old, m.size = map[string]Answer{}, m.recent, size
	}
	m.recent[key] = answer
}

func editsSize(edits *extauthz.Edits) int {
	if edits == nil {
		return 0
	}
	// Decoded metadata takes several times its encoded size.
	size := 2*entryOverhead + len(edits.Body) + 8*proto.Size(edits.Metadata)
	for _, headers := range [][]extauthz.Header{edits.Headers, edits.ResponseHeaders, edits.SetQuery} {
		for _, header := range headers {
			size += entryOverhead + len(header.Name) + len(header.Value)
		}
	}
	for _, names := range [][]string{edits.RemoveHeaders, edits.RemoveQuery} {
		for _, name := range names {
			size += entryOverhead + len(name)
		}
	}
	return size
}
