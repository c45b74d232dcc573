package api

import (
	"net/http"

	"github.com/keyway/keyway/rego"
)

// guarded runs h for an authenticated caller whom the rule allows.
func (a *api) guarded(ruleName string, h handler, target func(*http.Request) rego.Target) handler {
	rule := a.rule(ruleName)
	return func(c *call) error {
		if err := c.authenticate(); err != nil {
			return err
		}
		if err := c.authorize(rule, target(c.request)); err != nil {
			return err
		}
		return h(c)
	}
}

func targetFrom(value func(key string) string, keys ...string) (target rego.Target) {
	for _, key := range keys {
		if text := value(key); text != "" {
			target = append(target, rego.Field{Key: key, Value: text})
		}
	}
	return target
}
