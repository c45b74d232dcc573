package route

import (
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/payload"
)

// queryValue returns the one value of key, or "".
func queryValue(query, key string) (string, error) {
	value, err := payload.QueryValue(query, key, false)
	if err != nil {
		return "", reason.AmbiguousQuery.Deny("the route reads the query key %q, which %v", key, err)
	}
	return value, nil
}
