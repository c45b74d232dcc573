package extauthz

import (
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/format/headername"
)

// Dropped describes the edits that are not carried out, because they name a header
// or a key of the metadata that is keyway's own.
func (d Decision) Dropped() []string {
	if d.Edits == nil {
		return nil
	}
	var dropped []string
	for _, header := range d.Edits.Headers {
		if d.dropsHeader(header.Name) {
			dropped = append(dropped, "the header "+header.Name)
		}
	}
	for _, name := range d.Edits.RemoveHeaders {
		// One that keyway guards and does not set is removed in any case.
		if d.Allowed && d.identity().sets(name) {
			dropped = append(dropped, "the removal of the header "+name)
		}
	}
	for key := range d.Edits.Metadata.GetFields() {
		if d.dropsMetadata(key) {
			dropped = append(dropped, "the metadata key "+key)
		}
	}
	slices.Sort(dropped)
	return slices.Compact(dropped)
}

func (h *IdentityHeaders) sets(name string) bool {
	if !h.guards(name) {
		return false
	}
	set, _ := h.lists()
	return slices.ContainsFunc(set, func(header Header) bool { return headername.Same(header.Name, name) })
}

func (d *Decision) dropsHeader(name string) bool {
	switch own := d.identity(); {
	case !d.Allowed:
		return slices.ContainsFunc(d.ResponseHeaders, func(sent Header) bool { return sent.replaces() && strings.EqualFold(sent.Name, name) })
	case d.EditsIdentity:
		return own.layout.owns(name) || own.sets(name)
	default:
		return own.guards(name)
	}
}

func (d *Decision) dropsMetadata(key string) bool {
	switch key {
	case "reason", "shadow":
		return true
	case "user_id", "user_name", "project_id", "domain_id", "system_scope", "roles", "method":
		return !d.EditsIdentity || d.UserID != "" || d.identity().hasCaller()
	}
	return false
}

// editedIdentity returns the edited headers if some may be identity headers. Those
// must not be removed, since Envoy removes after it sets.
func (d *Decision) editedIdentity() []Header {
	if !d.EditsIdentity {
		return nil
	}
	return d.editedHeaders()
}

func (d *Decision) withoutEdited(remove []string) []string {
	edited := d.editedIdentity()
	return slices.DeleteFunc(remove, func(name string) bool { return hasHeader(edited, name) })
}

func hasHeader(headers []Header, name string) bool {
	return slices.ContainsFunc(headers, func(header Header) bool { return strings.EqualFold(header.Name, name) })
}
