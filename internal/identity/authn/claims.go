package authn

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/keyway/keyway/mapping"
)

// FromClaims turns a decoded JSON object into attributes. The names of nested
// members are joined with dots. A list gives several values, and so do scopes with
// spaces between them: each scope, and then the whole text, which a mapping may match too.
func FromClaims(claims map[string]any) mapping.Attributes {
	attributes := mapping.Attributes{}
	flatten(attributes, "", claims)
	return attributes
}

// scopeClaims are RFC 8693's name for a token's scopes, Entra's, and one that other issuers use.
var scopeClaims = []string{"scope", "scp", "scopes"}

func flatten(into mapping.Attributes, name string, value any) {
	switch value := value.(type) {
	case map[string]any:
		if name != "" {
			name += "."
		}
		for _, key := range slices.Sorted(maps.Keys(value)) {
			flatten(into, name+key, value[key])
		}
	case []any:
		for _, item := range value {
			flatten(into, name, item)
		}
	case string:
		if slices.Contains(scopeClaims, name) && strings.ContainsFunc(value, unicode.IsSpace) {
			into[name] = append(into[name], strings.Fields(value)...)
		}
		into[name] = append(into[name], value)
	case json.Number:
		into[name] = append(into[name], value.String())
	case bool:
		into[name] = append(into[name], strconv.FormatBool(value))
	case float64:
		into[name] = append(into[name], strconv.FormatFloat(value, 'f', -1, 64))
	}
}
