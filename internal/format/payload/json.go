package payload

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"
)

const maxDepth = 100

// DecodeJSON is json.Unmarshal into an any, with numbers as json.Number. It refuses
// what another reader might take differently: a repeated key, invalid UTF-8 and
// deep nesting. Its errors start "it".
func DecodeJSON(text []byte) (any, error) {
	if !utf8.Valid(text) || !json.Valid(text) {
		return nil, errors.New("it is not valid JSON")
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	return nextValue(decoder, 0)
}

func nextValue(decoder *json.Decoder, depth int) (any, error) {
	token, err := decoder.Token()
	if _, opens := token.(json.Delim); err != nil || !opens {
		return token, err
	} else if depth == maxDepth {
		return nil, fmt.Errorf("it nests deeper than the limit of %d levels", maxDepth)
	}
	values := []any{} // An object's keys and values, in turn.
	for decoder.More() {
		value, err := nextValue(decoder, depth+1)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	if _, err := decoder.Token(); err != nil || token == json.Delim('[') {
		return values, err
	}
	members := make(map[string]any, len(values)/2)
	for i := 0; i < len(values); i += 2 {
		name, _ := values[i].(string)
		if _, repeated := members[name]; repeated {
			return nil, fmt.Errorf("it repeats the key %.80q", name)
		}
		members[name] = values[i+1]
	}
	return members, nil
}
