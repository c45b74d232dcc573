package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/keyway/keyway/internal/format/payload"
)

// maxRecordBytes leaves room for a mapping with thousands of rules.
const maxRecordBytes = 1 << 20

// links are those of a record, by relation.
type links map[string]string

func (c *call) link(collection, id string) string {
	return c.url + collection + "/" + url.PathEscape(id)
}

// listLinks are those of a listing, which is never in pages.
func (c *call) listLinks() map[string]*string {
	return map[string]*string{"self": new(c.url + c.request.URL.RequestURI()), "next": nil, "previous": nil}
}

func replyList[T any](c *call, name string, items []T) error {
	return reply(c, http.StatusOK, map[string]any{name: append([]T{}, items...), "links": c.listLinks()})
}

// readRecord returns the one member of a body such as {"mapping": {…}}.
func (c *call) readRecord(name string) (json.RawMessage, error) {
	body, err := c.body(maxRecordBytes)
	if err != nil {
		return nil, err
	}
	if _, err := payload.DecodeJSON(body); err != nil {
		return nil, failure(http.StatusBadRequest, "The body cannot be read: %v.", err)
	}
	var members map[string]json.RawMessage
	if json.Unmarshal(body, &members) != nil || len(members) != 1 || !bytes.HasPrefix(members[name], []byte("{")) {
		return nil, failure(http.StatusBadRequest, `The body must be {%q: {...}}.`, name)
	}
	return members[name], nil
}

// overlay sets the fields that a record from readRecord gives, and leaves the others.
func overlay[T any](fields *T, record json.RawMessage) error {
	decoder := json.NewDecoder(bytes.NewReader(record))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(fields)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return failure(http.StatusBadRequest, "Invalid input: %s cannot be a JSON %s.", wrong.Field, wrong.Value)
	} else if err != nil {
		return failure(http.StatusBadRequest, "Invalid input: %s.", strings.TrimPrefix(err.Error(), "json: "))
	}
	return nil
}

// checkID accepts an id in a body, which openstacksdk sends, if it is the path's.
func checkID(given, inPath string) error {
	if given != "" && given != inPath {
		return failure(http.StatusBadRequest, "The id in the body is not the one in the path.")
	}
	return nil
}
