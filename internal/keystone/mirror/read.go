package mirror

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone"
)

// parallelRequests is as much as a sync asks of Keystone at once.
const parallelRequests = 4

type reader struct {
	client   *keystone.Client
	settings *config.Keystone
	progress func(stage string, records int)
	// stored is the directory as the run found it.
	stored *directory.Snapshot

	mu sync.Mutex
	contents
	stage    string
	records  int
	unlisted map[string]bool // the ids of domains whose users or groups were not listed
}

// read returns everything or fails. Whatever names a record is read before that
// record, so a name that leads nowhere is of something deleted since, or was
// left out of a listing, which confirmAbsences finds out.
func (r *reader) read(ctx context.Context) (*contents, error) {
	r.domains, r.projects, r.users, r.groups, r.roles = entities(nil), entities(nil), entities(nil), entities(nil), entities(nil)
	r.unlisted = map[string]bool{}
	for _, step := range []struct {
		stage string
		run   func(context.Context) error
	}{
		{"assignments", r.readAssignments},
		{"identity providers", r.readFederation},
		{"projects", r.readProjects},
		{"users, groups and roles", r.readDomainContents},
		{"group members", r.readMembers},
		{"unlisted users", r.readUnlistedUsers},
		{"users who share a name", r.readNamesakes},
		{"last checks", r.confirmAbsences},
	} {
		r.stage = step.stage
		r.count(0)
		if err := step.run(ctx); err != nil {
			return nil, err
		}
	}
	return &r.contents, nil
}

func entities(list []entity) map[string]entity {
	byID := make(map[string]entity, len(list))
	for _, item := range list {
		byID[item.ID] = item
	}
	return byID
}

func (r *reader) count(records int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.records += records
	r.progress(r.stage, r.records)
}

func (r *reader) keep(into map[string]entity, list ...entity) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, item := range list {
		into[item.ID] = item
	}
}

// each visits items a few at a time, and stops at the first error.
func each[T any](ctx context.Context, items []T, visit func(context.Context, T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelRequests)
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
	r.inferences, err = listWhole[inference](ctx, r, "role_inferences", nil)
	return err
}

func (r *reader) readFederation(ctx context.Context) (err error) {
	if r.settings.SkipFederation {
		return nil
	}
	if r.providers, err = listWhole[directory.Provider](ctx, r, "OS-FEDERATION/identity_providers", nil); err != nil {
		return err
	}
	for i := range r.providers {
		provider := &r.providers[i]
		protocols, err := listWhole[protocol](ctx, r, "OS-FEDERATION/identity_providers/"+url.PathEscape(provider.ID)+"/protocols", nil)
		if err != nil {
			return err
		}
		provider.Protocols = map[string]string{}
		for _, p := range protocols {
			provider.Protocols[p.ID] = p.MappingID
		}
	}
	r.mappings, err = listWhole[directory.Mapping](ctx, r, "OS-FEDERATION/mappings", nil)
	return err
}

func (r *reader) readProjects(ctx context.Context) error {
	projects, err := listPaged(ctx, r, "projects", "")
	if err != nil {
		return err
	}
	domains, err := listPaged(ctx, r, "domains", "")
	if err != nil {
		return err
	}
	r.projects, r.domains = entities(projects), entities(domains)
	for _, name := range r.settings.UnlistedDomains {
		i := slices.IndexFunc(domains, func(d entity) bool { return d.ID == name || d.Name == name })
		if i >= 0 {
			r.unlisted[domains[i].ID] = true
			continue
		}
		var names []string
		for _, domain := range domains {
			names = append(names, domain.Name)
		}
		r.warnings = append(r.warnings, fmt.Sprintf("unlisted_domains names %q, which Keystone does not have%s", name, suggest.Hint(name, names)))
	}
	return nil
}

// readDomainContents goes domain by domain, since only so does Keystone list
// domain-specific roles, or anything from a domain-specific driver.
func (r *reader) readDomainContents(ctx context.Context) error {
	global, err := listWhole[entity](ctx, r, "roles", nil)
	if err != nil {
		return err
	}
	r.keep(r.roles, global...)
	configured := maps.Clone(r.unlisted)
	return each(ctx, slices.Collect(maps.Values(r.domains)), func(ctx context.Context, domain entity) error {
		roles, err := listWhole[entity](ctx, r, "roles", url.Values{"domain_id": {domain.ID}})
		if err != nil {
			return err
		}
		r.keep(r.roles, roles...)
		if configured[domain.ID] {
			return nil
		}
		if err := r.readActors(ctx, domain, "users", r.users); err != nil {
			return err
		}
		return r.readActors(ctx, domain, "groups", r.groups)
	})
}

func (r *reader) readActors(ctx context.Context, domain entity, path string, into map[string]entity) error {
	actors, err := listPaged(ctx, r, path, domain.ID)
	if !isUnlistable(err) {
		r.keep(into, actors...)
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.unlisted[domain.ID] = true
	r.warnings = append(r.warnings, fmt.Sprintf(
		"the %s of domain %q cannot be listed, so only those with a role or already copied were fetched; add it to keystone.unlisted_domains if that is expected (%v)",
		path, domain.Name, err))
	return nil
}

func (r *reader) readMembers(ctx context.Context) error {
	wanted := r.named(func(a assignment) string { return a.Group.ID })
	for group := range r.stored.Groups() {
		wanted[group.ID] = wanted[group.ID] || r.mustRefetch(group, group.DomainID)
	}
	if err := r.fetchMissing(ctx, "group", wanted, r.groups); err != nil {
		return err
	}
	return each(ctx, slices.Collect(maps.Keys(r.groups)), func(ctx context.Context, groupID string) error {
		members, err := listWhole[entity](ctx, r, "groups/"+url.PathEscape(groupID)+"/users", nil)
		if keystone.Status(err) == http.StatusNotFound {
			// The group may have been deleted since it was listed; any other 404 is a failure.
			if _, exists, fetchErr := r.fetch(ctx, "group", groupID); fetchErr == nil && !exists {
				return nil
			}
		}
		r.keep(r.users, members...)
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, user := range members {
			r.memberships = append(r.memberships, directory.Membership{GroupID: groupID, UserID: user.ID})
		}
		return err
	})
}

func (r *reader) readUnlistedUsers(ctx context.Context) error {
	wanted := r.named(func(a assignment) string { return a.User.ID })
	for user := range r.stored.Users() {
		wanted[user.ID] = wanted[user.ID] || r.mustRefetch(user, user.DomainID)
	}
	return r.fetchMissing(ctx, "user", wanted, r.users)
}

// readNamesakes fetches the users who share a name, since a listing does not say which are federated.
func (r *reader) readNamesakes(ctx context.Context) error {
	var namesakes []string
	for _, users := range byName(r.users) {
		if len(users) > 1 {
			for _, user := range users {
				namesakes = append(namesakes, user.ID)
				delete(r.users, user.ID)
			}
		}
	}
	return r.fetchAll(ctx, "user", namesakes, r.users)
}

// mustRefetch reports whether an earlier run copied a record that no listing
// could confirm this time. Only Keystone's 404 for its id then deletes it.
func (r *reader) mustRefetch(record directory.Record, domainID string) bool {
	if !r.unlisted[domainID] {
		return false
	}
	entry, _ := r.stored.Get(record)
	return entry.Owner == directory.Keystone
}

// named returns the ids that the assignments have in one place.
func (r *reader) named(id func(assignment) string) map[string]bool {
	ids := map[string]bool{}
	for _, a := range r.assignments {
		ids[id(a)] = true
	}
	return ids
}

// fetchMissing adds to known those of the wanted records that it lacks and Keystone has.
func (r *reader) fetchMissing(ctx context.Context, kind string, wanted map[string]bool, known map[string]entity) error {
	var missing []string
	for id, isWanted := range wanted {
		if _, listed := known[id]; isWanted && id != "" && !listed {
			missing = append(missing, id)
		}
	}
	return r.fetchAll(ctx, kind, missing, known)
}

// fetchAll adds to known the records with these ids that Keystone has.
func (r *reader) fetchAll(ctx context.Context, kind string, ids []string, known map[string]entity) error {
	return each(ctx, ids, func(ctx context.Context, id string) error {
		found, exists, err := r.fetch(ctx, kind, id)
		if exists {
			r.keep(known, found)
		}
		return err
	})
}

// confirmAbsences fails if something that is named but was not listed does exist.
func (r *reader) confirmAbsences(ctx context.Context) error {
	projects := r.named(func(a assignment) string { return a.Scope.Project.ID })
	maps.DeleteFunc(projects, func(id string, _ bool) bool { return r.domains[id].ID != "" }) // A domain can be granted on as a project.
	domains := r.named(func(a assignment) string { return a.Scope.Domain.ID })
	for _, project := range r.projects {
		domains[project.DomainID] = true
	}
	for _, check := range []struct {
		kind   string
		named  map[string]bool
		listed map[string]entity
	}{
		{"project", projects, r.projects},
		{"domain", domains, r.domains},
		{"role", r.named(func(a assignment) string { return a.Role.ID }), r.roles},
	} {
		listed := len(check.listed)
		if err := r.fetchMissing(ctx, check.kind, check.named, check.listed); err != nil {
			return err
		}
		if left := len(check.listed) - listed; left > 0 {
			return fmt.Errorf("GET /v3/%ss: %w: it left out %d that exist", check.kind, errCutShort, left)
		}
	}
	return nil
}
