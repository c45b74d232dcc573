package api

import (
	"context"
	"fmt"

	"github.com/keyway/keyway/internal/directory/store"
)

// asAuthor returns the context for a write by the authenticated caller.
func (c *call) asAuthor() context.Context {
	user := c.identity.User
	return store.WithAuthor(c.request.Context(), store.Author{
		Actor:  fmt.Sprintf("%s (user %s, by %s)", user.Name, user.ID, c.identity.Method),
		Reason: fmt.Sprintf("%s %.1024s", c.request.Method, c.request.URL.EscapedPath()),
	})
}
