package keystone

import (
	"bytes"
	"encoding/json"
	"errors"
)

// decodeJSON reads JSON as Python writes it. Keystone accepts NaN and Infinity
// in any extra attribute, and then puts them in its listings; they become 0.
func decodeJSON(text []byte, into any) error {
	err := json.Unmarshal(text, into)
	if _, malformed := errors.AsType[*json.SyntaxError](err); !malformed {
		return err
	}
	mended, quoted := make([]byte, 0, len(text)), false
	for len(text) > 0 {
		next, length := text[:1], 1
		switch {
		case quoted && text[0] == '\\' && len(text) > 1:
			next, length = text[:2], 2
		case text[0] == '"':
			quoted = !quoted
		case !quoted && bytes.HasPrefix(text, []byte("NaN")):
			next, length = []byte("0"), len("NaN")
		case !quoted && bytes.HasPrefix(text, []byte("Infinity")):
			next, length = []byte("0"), len("Infinity")
		}
		mended, text = append(mended, next...), text[length:]
	}
	return json.Unmarshal(mended, into)
}
