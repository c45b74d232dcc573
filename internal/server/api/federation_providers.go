package api

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

// providerFields are what a client may set. Nil stands for null.
type providerFields struct {
	ID               string   `json:"id"`
	DomainID         *string  `json:"domain_id"`
	Enabled          bool     `json:"enabled"`
	Description      *string  `json:"description"`
	RemoteIDs        []string `json:"remote_ids"`
	AuthorizationTTL *int     `json:"authorization_ttl"`
}

// fieldsOf shares no memory with p, which belongs to a snapshot.
func fieldsOf(p directory.Provider) providerFields {
	fields := providerFields{ID: p.ID, DomainID: orNull(p.DomainID), Enabled: p.Enabled, Description: orNull(p.Description)}
	fields.RemoteIDs = append([]string{}, p.RemoteIDs...)
	if p.AuthorizationTTL != nil {
		fields.AuthorizationTTL = new(*p.AuthorizationTTL)
	}
	return fields
}

func orNull(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}

func orEmpty(text *string) string { return *cmp.Or(text, new("")) }

type providerView struct {
	providerFields
	Links links `json:"links"`
}

func (c *call) viewProvider(p directory.Provider) providerView {
	self := c.link(providersPath, p.ID)
	return providerView{fieldsOf(p), links{"self": self, "protocols": self + "/protocols"}}
}

func (c *call) findProvider(dir *directory.Snapshot) (directory.Provider, error) {
	id := c.request.PathValue("idp_id")
	found, exists := dir.Provider(id)
	if !exists {
		return found, failure(http.StatusNotFound, "Could not find Identity Provider: %s.", id)
	}
	return found, nil
}

func (c *call) listProviders() error {
	query := c.request.URL.Query()
	var views []providerView
	for p := range c.dir.Providers() {
		if (!query.Has("id") || query.Get("id") == p.ID) && (!query.Has("enabled") || isSwitchedOn(query, "enabled") == p.Enabled) {
			views = append(views, c.viewProvider(p))
		}
	}
	slices.SortFunc(views, func(a, b providerView) int { return cmp.Compare(a.ID, b.ID) })
	return replyList(c, "identity_providers", views)
}

func (c *call) getProvider() error {
	found, err := c.findProvider(c.dir)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, map[string]providerView{"identity_provider": c.viewProvider(found)})
}

// createProvider makes a disabled one unless told otherwise, as Keystone does.
func (c *call) createProvider() error {
	return c.putProvider(http.StatusCreated, func(dir *directory.Snapshot) (directory.Provider, error) {
		blank := directory.Provider{ID: c.request.PathValue("idp_id")}
		return blank, checkNew(dir, blank)
	})
}

func (c *call) updateProvider() error { return c.putProvider(http.StatusOK, c.findProvider) }

func (c *call) putProvider(status int, start func(*directory.Snapshot) (directory.Provider, error)) error {
	record, err := c.readRecord("identity_provider")
	if err != nil {
		return err
	}
	var written directory.Provider
	err = c.write(func(dir *directory.Snapshot, edit *directory.Edit) error {
		old, err := start(dir)
		if err != nil {
			return err
		}
		written, err = changedProvider(dir, old, record, status == http.StatusCreated)
		return cmp.Or(err, putOwn(dir, edit, written))
	})
	if err != nil {
		return err
	}
	return reply(c, status, map[string]providerView{"identity_provider": c.viewProvider(written)})
}

func changedProvider(dir *directory.Snapshot, p directory.Provider, record json.RawMessage, isNew bool) (directory.Provider, error) {
	fields := fieldsOf(p)
	if err := overlay(&fields, record); err != nil {
		return p, err
	}
	domainID := orEmpty(fields.DomainID)
	_, domainExists := dir.Domain(domainID)
	switch {
	case domainID != p.DomainID && !isNew:
		return p, failure(http.StatusBadRequest, "Invalid input: the domain_id of an identity provider cannot be changed.")
	case domainID != p.DomainID && !domainExists:
		return p, failure(http.StatusNotFound, "Could not find domain: %s.", domainID)
	case fields.AuthorizationTTL != nil && *fields.AuthorizationTTL < 0:
		return p, failure(http.StatusBadRequest, "Invalid input: authorization_ttl cannot be negative.")
	}
	for other := range dir.Providers() {
		for _, remoteID := range fields.RemoteIDs {
			if slices.Contains(other.RemoteIDs, remoteID) && !slices.Contains(p.RemoteIDs, remoteID) {
				return p, failure(http.StatusConflict, "Conflict: %s already has the remote id %q.", other, remoteID)
			}
		}
	}
	p.DomainID, p.Enabled, p.Description = domainID, fields.Enabled, orEmpty(fields.Description)
	p.RemoteIDs, p.AuthorizationTTL = fields.RemoteIDs, fields.AuthorizationTTL
	return p, checkID(fields.ID, p.ID)
}

func (c *call) deleteProvider() error {
	return c.writeAndReplyEmpty(func(dir *directory.Snapshot, edit *directory.Edit) error {
		found, err := c.findProvider(dir)
		edit.Delete(found)
		return err
	})
}
