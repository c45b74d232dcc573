package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/store"
	"github.com/keyway/keyway/internal/strictjson"
	"github.com/keyway/keyway/rego"
)

const (
	providersPath = "/v3/OS-FEDERATION/identity_providers"
	mappingsPath  = "/v3/OS-FEDERATION/mappings"
	// maxRecordBytes leaves room for a mapping with thousands of rules.
	maxRecordBytes = 1 << 20
)

// resource is the handlers of one kind of record.
type resource struct{ list, get, create, update, remove handler }

func (a *api) mountFederation() {
	a.mountResource("identity_provider", providersPath, "idp_id", resource{
		(*call).listProviders, (*call).getProvider, (*call).createProvider, (*call).updateProvider, (*call).deleteProvider,
	})
	a.mountResource("protocol", providersPath+"/{idp_id}/protocols", "protocol_id", resource{
		(*call).listProtocols, (*call).getProtocol, (*call).createProtocol, (*call).updateProtocol, (*call).deleteProtocol,
	})
	a.mountResource("mapping", mappingsPath, "mapping_id", resource{
		(*call).listMappings, (*call).getMapping, (*call).createMapping, (*call).updateMapping, (*call).deleteMapping,
	})
}

// mountResource puts each handler behind the rule that Keystone has for it, such as identity:get_mapping.
func (a *api) mountResource(kind, path, variable string, r resource) {
	guard := func(action string, h handler) handler {
		return a.guarded("identity:"+action, h, func(request *http.Request) rego.Target {
			return targetFrom(request.PathValue, "idp_id", "protocol_id", "mapping_id")
		})
	}
	for _, collection := range []string{path, path + "/{$}"} {
		a.handle(collection, methods{http.MethodGet: guard("list_"+kind+"s", r.list)})
	}
	a.handle(path+"/{"+variable+"}", methods{
		http.MethodGet:    guard("get_"+kind, r.get),
		http.MethodPut:    guard("create_"+kind, r.create),
		http.MethodPatch:  guard("update_"+kind, r.update),
		http.MethodDelete: guard("delete_"+kind, r.remove),
	})
}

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
	if _, err := strictjson.Decode(body); err != nil {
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

// checkNew refuses to create what exists, naming its owner.
func checkNew(dir *directory.Snapshot, like directory.Record) error {
	if entry, exists := dir.Get(like); exists {
		return failure(http.StatusConflict, "Conflict: %s already exists, and is owned by %s.", like, entry.Owner)
	}
	return nil
}

// write makes an operator's edit, which build makes from the latest directory
// and may have to make again. It logs each change with the caller.
//
// As in Keystone, a mapping can be deleted while a protocol names it. The
// provider must still be open to change then, so build checks new references itself.
func (c *call) write(build func(*directory.Snapshot, *directory.Edit) error) error {
	changes, err := c.Store.Update(c.request.Context(), func(dir *directory.Snapshot) (directory.Changes, error) {
		edit := directory.Edit{Owner: directory.Operator, AllowDangling: true}
		if err := build(dir, &edit); err != nil {
			return nil, err
		}
		return dir.Plan(edit)
	})
	if err == nil || errors.Is(err, store.ErrUnacknowledged) {
		for _, change := range changes {
			c.audit("the API changed the directory", "change", change.String(), "method", c.request.Method, "path", c.request.URL.Path)
		}
	}
	if owned, ok := errors.AsType[*directory.OwnerError](err); ok {
		return failure(http.StatusConflict, "Conflict: %v.", owned)
	} else if errors.Is(err, directory.ErrInvalid) {
		return failure(http.StatusBadRequest, "Invalid input: %v.", err)
	}
	return err
}

func (c *call) writeAndReplyEmpty(build func(*directory.Snapshot, *directory.Edit) error) error {
	if err := c.write(build); err != nil {
		return err
	}
	return c.replyEmpty(http.StatusNoContent)
}
