package authn

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"

	"github.com/keyway/keyway/mapping"
)

// FromClaims turns a decoded JSON object into attributes. The names of nested
// members are joined with dots, and a list gives several values.
func FromClaims(claims map[string]any) mapping.Attributes {
	attributes := mapping.Attributes{}
	flatten(attributes, "", claims)
	return attributes
}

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
		into[name] = append(into[name], value)
	case json.Number:
		into[name] = append(into[name], value.String())
	case bool:
		into[name] = append(into[name], strconv.FormatBool(value))
	case float64:
		into[name] = append(into[name], strconv.FormatFloat(value, 'f', -1, 64))
	}
}
