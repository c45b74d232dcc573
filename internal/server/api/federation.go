package api

import (
	"errors"
	"net/http"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/rego"
)

const (
	providersPath = "/v3/OS-FEDERATION/identity_providers"
	mappingsPath  = "/v3/OS-FEDERATION/mappings"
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

// checkNew refuses to create what exists, naming its owner.
func checkNew(dir *directory.Snapshot, like directory.Record) error {
	if entry, exists := dir.Get(like); exists {
		return failure(http.StatusConflict, "Conflict: %s already exists, and is owned by %s.", like, entry.Owner)
	}
	return nil
}

// putOwn adds a record to an edit. One of another owner's is refused even if it would not change,
// or the caller would take it for settled.
func putOwn(dir *directory.Snapshot, edit *directory.Edit, record directory.Record) error {
	if entry, exists := dir.Get(record); exists && entry.Owner != edit.Owner {
		return &directory.OwnerError{Record: record, Owner: entry.Owner}
	}
	edit.Put(record)
	return nil
}

// write makes an operator's edit, which build makes from the latest directory
// and may have to make again. It logs each change with the caller.
//
// As in Keystone, a mapping can be deleted while a protocol names it. The
// provider must still be open to change then, so build checks new references itself.
func (c *call) write(build func(*directory.Snapshot, *directory.Edit) error) error {
	changes, err := c.Store.Update(c.asAuthor(), func(dir *directory.Snapshot) (directory.Changes, error) {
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
