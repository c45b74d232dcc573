package directory

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// Owner is who writes a record. Nobody else may change or remove it.
type Owner string

// The usual owners. Any other name is another operator's, and one that starts
// with "keystone:" another sync's.
const (
	// Files owns what store.files declare.
	Files Owner = "store.files"
	// Keystone owns what `keyway keystone sync` copies.
	Keystone Owner = "keystone"
	// Operator owns what the commands and the API write.
	Operator Owner = "operator"
)

var ownerName = regexp.MustCompile(`^[\pL\pN][\pL\pN._:@/-]*$`)

const maxOwner = 128

// Check reports a name that cannot be an owner's.
func (o Owner) Check() error {
	if utf8.RuneCountInString(string(o)) > maxOwner || !ownerName.MatchString(string(o)) {
		return fmt.Errorf("%q cannot name an owner; use up to %d letters, digits and . _ : @ / -", string(o), maxOwner)
	}
	return nil
}

func (o Owner) isSync() bool {
	return o == Keystone || strings.HasPrefix(string(o), string(Keystone)+":")
}

// writesUnattended reports whether nobody is there to see the owner's write fail.
func (o Owner) writesUnattended() bool { return o == Files || o.isSync() }

// OwnerError refuses a change to another owner's record.
type OwnerError struct {
	Record Record
	Owner  Owner
}

func (e *OwnerError) Error() string {
	fix := "only that owner can change it (--owner " + string(e.Owner) + ")"
	switch {
	case e.Owner == Files:
		fix = "change it in those files, since a change here would not last"
	case e.Owner.isSync():
		fix = "change it in Keystone, since the next sync would undo a change here"
	}
	return fmt.Sprintf("%s is owned by %s; %s", e.Record, e.Owner, fix)
}
