package api

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

// protocolFields are what a client may set. A protocol is stored as part of its provider.
type protocolFields struct {
	ID         string `json:"id"`
	ProviderID string `json:"idp_id"`
	MappingID  string `json:"mapping_id"`
	// RemoteIDAttribute matters only to Keystone's browser logins, and is not kept.
	RemoteIDAttribute *string `json:"remote_id_attribute"`
}

type protocolView struct {
	protocolFields
	Links links `json:"links"`
}

func (c *call) viewProtocol(id, mappingID string) protocolView {
	providerID := c.request.PathValue("idp_id")
	provider := c.link(providersPath, providerID)
	return protocolView{
		protocolFields{ID: id, ProviderID: providerID, MappingID: mappingID},
		links{"self": provider + "/protocols/" + url.PathEscape(id), "identity_provider": provider},
	}
}

// findProtocol returns the provider, if it has the protocol that the path names.
func (c *call) findProtocol(dir *directory.Snapshot) (directory.Provider, error) {
	provider, err := c.findProvider(dir)
	if id := c.request.PathValue("protocol_id"); err == nil && provider.Protocols[id] == "" {
		err = failure(http.StatusNotFound, "Could not find federated protocol %s for Identity Provider: %s.", id, provider.ID)
	}
	return provider, err
}

func (c *call) listProtocols() error {
	provider, err := c.findProvider(c.dir)
	if err != nil {
		return err
	}
	var views []protocolView
	for _, id := range slices.Sorted(maps.Keys(provider.Protocols)) {
		views = append(views, c.viewProtocol(id, provider.Protocols[id]))
	}
	return replyList(c, "protocols", views)
}

func (c *call) getProtocol() error {
	provider, err := c.findProtocol(c.dir)
	if err != nil {
		return err
	}
	id := c.request.PathValue("protocol_id")
	return reply(c, http.StatusOK, map[string]protocolView{"protocol": c.viewProtocol(id, provider.Protocols[id])})
}

func (c *call) createProtocol() error {
	return c.putProtocol(http.StatusCreated, func(dir *directory.Snapshot) (directory.Provider, error) {
		provider, err := c.findProvider(dir)
		if id := c.request.PathValue("protocol_id"); provider.Protocols[id] != "" {
			entry, _ := dir.Get(provider)
			err = failure(http.StatusConflict, "Conflict: %s already has the protocol %q, and is owned by %s.", provider, id, entry.Owner)
		}
		return provider, err
	})
}

func (c *call) updateProtocol() error { return c.putProtocol(http.StatusOK, c.findProtocol) }

func (c *call) putProtocol(status int, start func(*directory.Snapshot) (directory.Provider, error)) error {
	record, err := c.readRecord("protocol")
	if err != nil {
		return err
	}
	id := c.request.PathValue("protocol_id")
	var fields protocolFields
	if err := overlay(&fields, record); err != nil {
		return err
	}
	if err := cmp.Or(checkID(fields.ID, id), checkID(fields.ProviderID, c.request.PathValue("idp_id"))); err != nil {
		return err
	}
	var mappingID string
	err = c.write(func(dir *directory.Snapshot, edit *directory.Edit) error {
		provider, err := start(dir)
		if err != nil {
			return err
		}
		mappingID = cmp.Or(fields.MappingID, provider.Protocols[id])
		if _, exists := dir.Mapping(mappingID); !exists {
			return failure(http.StatusBadRequest, "Invalid mapping id: %q. Set mapping_id to that of a mapping that exists.", mappingID)
		}
		protocols := map[string]string{}
		maps.Copy(protocols, provider.Protocols)
		protocols[id], provider.Protocols = mappingID, protocols
		return putOwn(dir, edit, provider)
	})
	if err != nil {
		return err
	}
	return reply(c, status, map[string]protocolView{"protocol": c.viewProtocol(id, mappingID)})
}

func (c *call) deleteProtocol() error {
	return c.writeAndReplyEmpty(func(dir *directory.Snapshot, edit *directory.Edit) error {
		provider, err := c.findProtocol(dir)
		provider.Protocols = maps.Clone(provider.Protocols)
		delete(provider.Protocols, c.request.PathValue("protocol_id"))
		edit.Put(provider)
		return err
	})
}
