package api

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

// mappingFields are what a client may set.
type mappingFields struct {
	ID            string          `json:"id"`
	Rules         json.RawMessage `json:"rules"`
	SchemaVersion string          `json:"schema_version"`
}

type mappingView struct {
	mappingFields
	Links links `json:"links"`
}

func (c *call) viewMapping(m directory.Mapping) mappingView {
	return mappingView{mappingFields{m.ID, m.Rules, cmp.Or(m.SchemaVersion, "1.0")}, links{"self": c.link(mappingsPath, m.ID)}}
}

// findMapping also finds one whose rules no longer compile, so that it can be mended.
func (c *call) findMapping(dir *directory.Snapshot) (directory.Mapping, error) {
	id := c.request.PathValue("mapping_id")
	entry, _ := dir.Get(directory.Mapping{ID: id})
	found, exists := entry.Record.(directory.Mapping)
	if !exists || found.ID == "" {
		return directory.Mapping{}, failure(http.StatusNotFound, "Could not find mapping: %s.", id)
	}
	return found, nil
}

func (c *call) listMappings() error {
	var views []mappingView
	for m := range c.dir.Mappings() {
		views = append(views, c.viewMapping(m))
	}
	slices.SortFunc(views, func(a, b mappingView) int { return cmp.Compare(a.ID, b.ID) })
	return replyList(c, "mappings", views)
}

func (c *call) getMapping() error {
	found, err := c.findMapping(c.dir)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, map[string]mappingView{"mapping": c.viewMapping(found)})
}

func (c *call) createMapping() error {
	return c.putMapping(http.StatusCreated, func(dir *directory.Snapshot) (directory.Mapping, error) {
		blank := directory.Mapping{ID: c.request.PathValue("mapping_id")}
		return blank, checkNew(dir, blank)
	})
}

// updateMapping keeps a schema_version that the request leaves out. Keystone would reset it.
func (c *call) updateMapping() error { return c.putMapping(http.StatusOK, c.findMapping) }

func (c *call) putMapping(status int, start func(*directory.Snapshot) (directory.Mapping, error)) error {
	record, err := c.readRecord("mapping")
	if err != nil {
		return err
	}
	var fields mappingFields
	if err := overlay(&fields, record); err != nil {
		return err
	}
	var written directory.Mapping
	err = c.write(func(dir *directory.Snapshot, edit *directory.Edit) error {
		old, err := start(dir)
		written = directory.Mapping{ID: old.ID, Rules: fields.Rules, SchemaVersion: cmp.Or(fields.SchemaVersion, old.SchemaVersion)}
		if fields.Rules == nil {
			written.Rules = old.Rules
		}
		return cmp.Or(err, checkID(fields.ID, old.ID), putOwn(dir, edit, written))
	})
	if err != nil {
		return err
	}
	return reply(c, status, map[string]mappingView{"mapping": c.viewMapping(written)})
}

func (c *call) deleteMapping() error {
	return c.writeAndReplyEmpty(func(dir *directory.Snapshot, edit *directory.Edit) error {
		found, err := c.findMapping(dir)
		edit.Delete(found)
		return err
	})
}
