package token

import (
	"errors"
	"regexp"
	"strings"
)

var (
	// The ids of keyway's tokens, audit ids, and those made by digestID and by package signed.
	idForm      = regexp.MustCompile(`^([A-Z2-7]{26}|[\w-]{22}|sha256:[0-9a-f]{64}|signed[\w-]*:.+)$`)
	fingerprint = regexp.MustCompile(`^((?i:[\w ]*fingerprint=)?([[:xdigit:]]{2}[: ]?){20}(([[:xdigit:]]{2}[: ]?){12})?|[\w+/-]{43}=?|[\w+/-]{86}(==)?)$`)
)

// CheckID refuses text that is plainly something other than a token's id. Of
// other text it reports whether it has the form of one.
func CheckID(text string) (usual bool, err error) {
	switch {
	case idForm.MatchString(text):
		return true, nil
	case fingerprint.MatchString(text):
		return false, errors.New("that is no token's id, and looks like a certificate's fingerprint; to refuse the certificate and its tokens, run `keyway block add --fingerprint HEX`")
	case strings.HasPrefix(text, "spiffe://"):
		return false, errors.New("that is no token's id, but a SPIFFE ID; to refuse it, run `keyway block add --spiffe-id URI`")
	case strings.HasPrefix(text, "eyJ") && strings.Contains(text, "."), strings.HasPrefix(text, "gAAAA"):
		return false, errors.New("that is no token's id, but a token; give it without --id")
	}
	return false, nil
}
