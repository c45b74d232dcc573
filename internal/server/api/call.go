package api

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/mapping"
)

// call is one request to the API.
type call struct {
	*api
	writer  http.ResponseWriter
	request *http.Request
	now     time.Time

	// Set by begin, which authenticate calls.
	dir         *directory.Snapshot
	certificate *peer.Certificate // nil without one
	// identity is the caller, once authenticated.
	identity *extauthz.Identity
	// attributes are those of the caller's certificate, if that is what named the caller.
	attributes func() mapping.Attributes
	// ephemeral is a caller of the decision API whom only a mapping knows.
	ephemeral *authn.Subject
}

// reply sends a JSON body.
func reply[T any](c *call, status int, body T) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	c.writer.Header().Set("Content-Type", "application/json")
	c.writer.WriteHeader(status)
	_, _ = c.writer.Write(append(text, '\n')) // A client that has gone needs no answer.
	return nil
}

// replyEmpty sends a status with no body.
func (c *call) replyEmpty(status int) error {
	c.writer.WriteHeader(status)
	return nil
}

// body reads the request's body, and refuses one over limit bytes.
func (c *call) body(limit int64) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(c.writer, c.request.Body, limit))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, failure(http.StatusRequestEntityTooLarge, "The request's body is over %d bytes.", limit)
	} else if err != nil {
		return nil, failure(http.StatusBadRequest, "The request's body could not be read.")
	}
	return body, nil
}

// audit logs something that was done, with who did it.
func (c *call) audit(message string, details ...any) {
	if c.identity != nil {
		details = append(details, "by_user_id", c.identity.User.ID, "by_method", c.identity.Method)
	}
	c.Log.InfoContext(c.request.Context(), message, details...)
}
