package peer

import (
	"fmt"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/dn"
)

// nameList is a configured list of distinguished names, and of other names
// that compare exactly.
type nameList struct {
	written  []string
	literals map[string]bool
	printed  map[string]bool   // as mod_ssl prints them, which spares most look-ups a parse
	byKey    map[string]string // as written, by dn.Name.Key
}

func newNameList() *nameList {
	return &nameList{literals: map[string]bool{}, printed: map[string]bool{}, byKey: map[string]string{}}
}

func (l *nameList) addLiteral(text string) {
	l.written = append(l.written, text)
	l.literals[text] = true
}

func (l *nameList) addName(text string) error {
	name, err := dn.Parse(text)
	if err != nil {
		return err
	}
	if name.IsEmpty() {
		return errEmptyEntry
	}
	l.written = append(l.written, text)
	l.printed[name.String()] = true
	l.byKey[name.Key()] = text
	return nil
}

func (l *nameList) hasName(printed string) bool {
	return l.printed[printed] || printed != "" && len(l.byKey) > 0 && l.byKey[nameKey(printed)] != ""
}

// advice ends a message that says name is not in the list. The printed
// distinguished name is looked for backwards, the commonest mistake.
func (l *nameList) advice(name, printed string) string {
	if parsed, err := dn.Parse(printed); err == nil {
		if written := l.byKey[parsed.Reversed().Key()]; written != "" {
			return fmt.Sprintf("; %q there has the same parts in reverse order, which is another name: write it as %q", written, printed)
		}
	}
	closest, found := suggest.Closest(name, l.written)
	switch {
	case !found:
		return ", which is empty"
	case strings.EqualFold(closest, name):
		return fmt.Sprintf("; the closest is %q, which differs in case", closest)
	}
	return fmt.Sprintf("; the closest is %q", closest)
}

// splitAtCommas reports whether the list looks like [CN=Acme CA,O=acme], which YAML reads as two entries.
func (l *nameList) splitAtCommas() bool {
	previous := ""
	for _, written := range l.written {
		kind, _, isName := strings.Cut(written, "=")
		if !isName || strings.ContainsAny(written, ",/") {
			kind = ""
		}
		if kind != "" && previous != "" && kind != previous {
			return true
		}
		previous = kind
	}
	return false
}
