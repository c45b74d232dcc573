package mirror

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/keystone"
)

const (
	// pageSize is also where Keystone silently ends a listing that has no limit.
	pageSize = 1000
	// walkAttempts bounds the restarts of a listing whose marker was deleted meanwhile.
	walkAttempts = 3
	// parallelRequests is as much as a sync asks of Keystone at once, apart from requests that have stalled.
	parallelRequests = 4
	// stallTime is how long an answer is awaited before other work goes ahead of it.
	stallTime = 3 * time.Second
)

var (
	errCutShort   = errors.New("the listing may be cut short")
	errMarkerGone = errors.New("the record that marks the next page was deleted")
)

// get fetches one answer and decodes its member of that name.
func (r *reader) get(ctx context.Context, path, member string, into any) (map[string]json.RawMessage, error) {
	if err := r.slots.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	release := sync.OnceFunc(func() { r.slots.Release(1) })
	defer release()
	defer time.AfterFunc(stallTime, release).Stop()
	ctx, cancel := context.WithTimeout(ctx, r.settings.Timeout.Duration)
	defer cancel()
	var answer map[string]json.RawMessage
	err := r.client.Get(ctx, path, nil, &answer)
	if refusal, ok := errors.AsType[*keystone.RefusalError](err); ok {
		hint := ""
		if refusal.Status == http.StatusUnauthorized || refusal.Status == http.StatusForbidden {
			hint = "; the sync needs the reader role on the system, or admin on a project"
		}
		return nil, fmt.Errorf("GET /v3/%s: %w: %.200q%s", path, err, refusal.Message, hint)
	}
	if err == nil && (answer[member] == nil || string(answer[member]) == "null") {
		err = fmt.Errorf("the answer has no %q; is %s a Keystone?", member, r.client.URL())
	}
	if err == nil {
		err = json.Unmarshal(answer[member], into)
	}
	if err != nil {
		return nil, fmt.Errorf("GET /v3/%s: %w", path, err)
	}
	return answer, nil
}

// page is one answer to a listing.
type page[T any] struct {
	items []T
	// more is set if Keystone admits to having more, and marker if it says where they start.
	more   bool
	marker string
}

func readPage[T any](ctx context.Context, r *reader, path string, query url.Values) (page[T], error) {
	var p page[T]
	member := path[strings.LastIndexByte(path, '/')+1:]
	if len(query) > 0 {
		path += "?" + query.Encode()
	}
	answer, err := r.get(ctx, path, member, &p.items)
	if err != nil {
		return p, err
	}
	var links struct{ Next string }
	if raw := answer["links"]; raw != nil {
		err = json.Unmarshal(raw, &links)
	}
	// Only the marker is taken from the link, whose host is wherever Keystone believes it is.
	next, linkErr := url.Parse(links.Next)
	if err := cmp.Or(err, linkErr); err != nil {
		return p, fmt.Errorf("GET /v3/%s: links: %w", path, err)
	}
	p.more, p.marker = links.Next != "" || string(answer["truncated"]) == "true", next.Query().Get("marker")
	r.count(len(p.items))
	return p, nil
}

// listWhole reads a listing that Keystone cannot page: it ignores a marker there.
func listWhole[T any](ctx context.Context, r *reader, path string, query url.Values) ([]T, error) {
	p, err := readPage[T](ctx, r, path, query)
	if err == nil && p.more {
		return nil, fmt.Errorf("GET /v3/%s: %w at %d, and Keystone cannot page it; raise or remove list_limit in keystone.conf", path, errCutShort, len(p.items))
	}
	return p.items, err
}

// listPaged reads the domains or projects, or one domain's users or groups.
func listPaged(ctx context.Context, r *reader, k kind, domainID string) (all []entity, err error) {
	for range walkAttempts {
		if all, err = walk(ctx, r, k, domainID); !errors.Is(err, errMarkerGone) {
			break
		}
	}
	return all, err
}

func walk(ctx context.Context, r *reader, k kind, domainID string) ([]entity, error) {
	path, query := k.path(), url.Values{"limit": {strconv.Itoa(pageSize)}}
	if domainID != "" {
		query.Set("domain_id", domainID)
	}
	var all []entity
	seen := map[string]bool{}
	for {
		p, err := readPage[attributes](ctx, r, path, query)
		if query.Has("marker") && keystone.Status(err) == http.StatusNotFound {
			return nil, fmt.Errorf("GET /v3/%s: %w", path, errMarkerGone)
		} else if err != nil {
			return nil, err
		}
		before := len(all)
		for _, item := range k.entities(p.items) {
			if !seen[item.ID] {
				seen[item.ID], all = true, append(all, item)
			}
		}
		// A full page that claims to be the last is not believed until the next one is empty.
		switch unfinished := p.more || len(p.items) == pageSize; {
		case len(all) == before && (unfinished || len(p.items) > 0):
			return nil, fmt.Errorf("GET /v3/%s: %w at %d, since Keystone does not page past it; raise or remove list_limit in keystone.conf", path, errCutShort, len(all))
		case !unfinished:
			return all, nil
		}
		query.Set("marker", cmp.Or(p.marker, all[len(all)-1].ID))
	}
}

// fetch reads one entity, and reports whether it exists.
func (r *reader) fetch(ctx context.Context, k kind, id string) (entity, bool, error) {
	var answer attributes
	_, err := r.get(ctx, k.path()+"/"+url.PathEscape(id), string(k), &answer)
	if keystone.Status(err) == http.StatusNotFound {
		return entity{}, false, nil
	}
	r.count(1)
	found := k.entity(answer)
	if err == nil && found.ID == "" {
		err = fmt.Errorf("GET /v3/%s/%s: the %s has no id", k.path(), url.PathEscape(id), k)
	}
	found.byID, found.federated = true, k == userKind && len(attribute[[]attributes](answer, "federated")) > 0
	return found, err == nil, err
}

// listEntities reads entities that Keystone cannot page.
func (r *reader) listEntities(ctx context.Context, k kind, path string, query url.Values) ([]entity, error) {
	list, err := listWhole[attributes](ctx, r, path, query)
	return k.entities(list), err
}

func (r *reader) membersOf(ctx context.Context, groupID string) ([]entity, error) {
	return r.listEntities(ctx, userKind, "groups/"+url.PathEscape(groupID)+"/users", nil)
}

func (r *reader) groupsOf(ctx context.Context, userID string) ([]entity, error) {
	return r.listEntities(ctx, groupKind, "users/"+url.PathEscape(userID)+"/groups", nil)
}

// isUnlistable tells a directory that will not be listed, as an LDAP tree may
// not, from a Keystone that is failing.
func isUnlistable(err error) bool {
	refusal, ok := errors.AsType[*keystone.RefusalError](err)
	if !ok {
		return errors.Is(err, errCutShort)
	}
	return refusal.Status == http.StatusForbidden || refusal.Status == http.StatusNotImplemented ||
		strings.Contains(refusal.Message, "LDAP exceeded size limit")
}
