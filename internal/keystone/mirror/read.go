package mirror

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone"
)

type reader struct {
	client   *keystone.Client
	settings *config.Keystone
	slots    *semaphore.Weighted
	progress func(stage string, records int)
	// stored is the directory as the run found it.
	stored *directory.Snapshot
	// granted has the ids that the assignments name.
	granted map[kind]map[string]bool
	// copiedIDs has the ids of the sync's stored entities, by kind and domain.
	copiedIDs map[kind]map[string][]string

	mu sync.Mutex
	contents
	stage   string
	records int
}

func newReader(client *keystone.Client, settings *config.Keystone, stored *directory.Snapshot) *reader {
	return &reader{
		client: client, settings: settings, stored: stored, slots: semaphore.NewWeighted(parallelRequests),
		progress: func(string, int) {}, contents: newContents(),
	}
}

// read fails only without what every domain needs. Whatever names a record is
// read before that record, so a name that leads nowhere is of something deleted
// since, or was left out of a listing, which asking for its id finds out.
//
// While some domain keeps it waiting, it hands the rest to stalled.
func (r *reader) read(ctx context.Context, stalled func(*contents)) (*contents, error) {
	for _, step := range []struct {
		stage string
		run   func(context.Context) error
	}{
		{"assignments", r.readAssignments},
		{"identity providers", r.readFederation},
		{"projects", r.readShared},
		{"users and groups", func(ctx context.Context) error { return r.readDomains(ctx, stalled) }},
		{"unlisted users", r.readUnlisted},
	} {
		r.stage = step.stage
		r.count(0)
		if err := step.run(ctx); err != nil {
			return nil, err
		}
	}
	return &r.contents, ctx.Err()
}

func (r *reader) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

func (r *reader) count(records int) {
	r.locked(func() {
		r.records += records
		r.progress(r.stage, r.records)
	})
}

// keep adds entities, but does not replace one that was fetched by id with what a listing says.
func (r *reader) keep(k kind, list ...entity) {
	r.locked(func() {
		for _, e := range list {
			if e.byID || !r.entities[k][e.ID].byID {
				r.entities[k][e.ID] = e
			}
		}
	})
}

// survive notes an error, if there is one. It returns only one that says that Keystone itself is away.
func (r *reader) survive(err error) error {
	if failed, ok := errors.AsType[*net.OpError](err); err == nil || ok && failed.Op == "dial" {
		return err
	}
	r.locked(func() { r.failures = append(r.failures, err) })
	return nil
}

// each visits items a few at a time, and stops at the first error.
func each[T any](ctx context.Context, items []T, visit func(context.Context, T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(2 * parallelRequests)
	for _, item := range items {
		group.Go(func() error { return visit(ctx, item) })
	}
	return group.Wait()
}

// readAssignments takes them as granted: the effective listing has no system grants.
func (r *reader) readAssignments(ctx context.Context) (err error) {
	if r.assignments, err = listWhole[assignment](ctx, r, "role_assignments", nil); err != nil {
		return err
	}
	if r.inferences, err = listWhole[inference](ctx, r, "role_inferences", nil); err != nil {
		return err
	}
	r.granted, r.copiedIDs = map[kind]map[string]bool{}, map[kind]map[string][]string{}
	for _, k := range kinds {
		r.granted[k], r.copiedIDs[k] = map[string]bool{}, map[string][]string{}
	}
	for _, a := range r.assignments {
		for i, named := range []reference{a.Scope.Domain, a.Scope.Project, a.User, a.Group, a.Role} {
			r.granted[kinds[i]][named.ID] = true
		}
	}
	for record := range copiedRecords(r.stored) {
		if k, e := entityOf(record); k != "" {
			r.copiedIDs[k][e.DomainID] = append(r.copiedIDs[k][e.DomainID], e.ID)
		}
	}
	return nil
}

func (r *reader) readFederation(ctx context.Context) (err error) {
	if r.settings.SkipFederation {
		return nil
	}
	r.providers, r.mappings, err = r.listFederation(ctx)
	r.federationUnread = err != nil
	return r.survive(err)
}

func (r *reader) listFederation(ctx context.Context) (providers []directory.Provider, mappings []directory.Mapping, err error) {
	const path = "OS-FEDERATION/identity_providers"
	listed, err := listWhole[attributes](ctx, r, path, nil)
	if err != nil {
		return nil, nil, err
	}
	for _, fields := range listed {
		provider := providerOf(fields)
		protocols, err := listWhole[attributes](ctx, r, path+"/"+url.PathEscape(provider.ID)+"/protocols", nil)
		if err != nil && keystone.Status(err) != http.StatusNotFound { // Without protocols, one just deleted maps nobody.
			return nil, nil, err
		}
		for _, protocol := range protocols {
			provider.Protocols[protocol.text("id")] = protocol.text("mapping_id")
		}
		providers = append(providers, provider)
	}
	if listed, err = listWhole[attributes](ctx, r, "OS-FEDERATION/mappings", nil); err != nil {
		return nil, nil, err
	}
	for _, fields := range listed {
		mappings = append(mappings, mappingOf(fields))
	}
	return providers, mappings, nil
}

// readShared reads the projects, the domains and the global roles.
func (r *reader) readShared(ctx context.Context) error {
	projects, projectsErr := listPaged(ctx, r, projectKind, "")
	if projectsErr != nil && !errors.Is(projectsErr, errCutShort) {
		return projectsErr
	}
	r.keep(projectKind, projects...)
	domains, err := listPaged(ctx, r, domainKind, "")
	r.keep(domainKind, domains...)
	named := maps.Clone(r.granted[domainKind])
	for _, project := range projects {
		named[project.DomainID] = true
	}
	if err := r.complete(ctx, domainKind, named, err); err != nil {
		return err
	}
	named = maps.Clone(r.granted[projectKind])
	maps.DeleteFunc(named, func(id string, _ bool) bool { return r.has(domainKind, id) }) // A domain can be granted on as a project.
	if err := r.complete(ctx, projectKind, named, projectsErr); err != nil {
		return err
	}
	roles, err := r.listEntities(ctx, roleKind, "roles", nil)
	r.keep(roleKind, roles...)
	if err == nil {
		return nil // Those that are named may yet be found in a domain.
	}
	return r.complete(ctx, roleKind, r.granted[roleKind], err)
}

// complete fetches the named entities that a listing lacks. If there are any,
// or it was cut short, it also fetches those that were copied before.
func (r *reader) complete(ctx context.Context, k kind, named map[string]bool, listErr error) error {
	if listErr != nil && !errors.Is(listErr, errCutShort) {
		return listErr
	}
	listed := len(r.entities[k])
	if err := r.fetchMissing(ctx, k, keysOf(named)); err != nil {
		return err
	}
	if left := len(r.entities[k]) - listed; listErr == nil && left > 0 {
		listErr = fmt.Errorf("GET /v3/%s: %w: it left out %d that exist", k.path(), errCutShort, left)
	}
	if listErr == nil {
		return nil
	}
	var earlier []string
	for _, ids := range r.copiedIDs[k] {
		earlier = append(earlier, ids...)
	}
	if err := r.fetchMissing(ctx, k, earlier); err != nil {
		return err
	}
	return r.survive(listErr)
}

func keysOf[V any](set map[string]V) []string { return slices.Sorted(maps.Keys(set)) }

// missing returns the ids of which nothing has been read.
func (r *reader) missing(k kind, ids []string) (missing []string) {
	r.locked(func() {
		missing = slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return id == "" || r.has(k, id) })
	})
	return missing
}

func (r *reader) fetchMissing(ctx context.Context, k kind, ids []string) error {
	return each(ctx, r.missing(k, ids), func(ctx context.Context, id string) error { return r.fetchAndKeep(ctx, k, id) })
}

func (r *reader) fetchAndKeep(ctx context.Context, k kind, id string) error {
	found, exists, err := r.fetch(ctx, k, id)
	if exists {
		r.keep(k, found)
	} else if err == nil {
		r.locked(func() { delete(r.entities[k], id) })
	}
	return err
}
