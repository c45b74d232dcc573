package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone"
)

// readDomains goes domain by domain, since only so does Keystone list domain-specific
// roles, or anything from a domain-specific driver. One that fails stays unread.
func (r *reader) readDomains(ctx context.Context, stalled func(*contents)) error {
	var domains []entity
	for _, id := range keysOf(r.entities[domainKind]) {
		domains, r.unread[id] = append(domains, r.entities[domainKind][id]), true
	}
	r.warnOfUnknown(domains)
	finished, outcome := make(chan struct{}), make(chan error)
	go func() {
		outcome <- each(ctx, domains, func(ctx context.Context, domain entity) error {
			defer func() { finished <- struct{}{} }()
			if err := r.readDomain(ctx, domain); err != nil {
				return r.survive(fmt.Errorf("domain %q: %w", domain.Name, err))
			}
			r.locked(func() { delete(r.unread, domain.ID) })
			return nil
		})
	}()
	for stall := time.After(stallTime); ; {
		select {
		case err := <-outcome:
			return err
		case <-finished:
			stall = time.After(stallTime)
		case <-stall:
			var soFar *contents
			r.locked(func() { soFar = r.clone() })
			stalled(soFar)
		}
	}
}

func (r *reader) warnOfUnknown(domains []entity) {
	var names []string
	for _, domain := range domains {
		names = append(names, domain.Name)
	}
	for _, name := range r.settings.UnlistedDomains {
		if !slices.Contains(names, name) && !r.has(domainKind, name) {
			r.warnings = append(r.warnings, fmt.Sprintf("unlisted_domains names %q, which Keystone does not have%s", name, suggest.Hint(name, names)))
		}
	}
}

func (r *reader) readDomain(ctx context.Context, domain entity) error {
	roles, rolesErr := r.listEntities(ctx, roleKind, "roles", url.Values{"domain_id": {domain.ID}})
	r.keep(roleKind, roles...)
	users, err := r.readActors(ctx, domain, userKind)
	if err != nil {
		return err
	}
	groups, err := r.readActors(ctx, domain, groupKind)
	if err != nil {
		return err
	}
	return cmp.Or(r.readGroups(ctx, groups), r.readNamesakes(ctx, users), rolesErr)
}

// readActors reads a domain's users or groups, and returns their ids. One that was copied before
// and is in no listing is deleted only on Keystone's 404, if it holds a role or there was no listing.
func (r *reader) readActors(ctx context.Context, domain entity, k kind) (ids []string, err error) {
	var actors []entity
	unlisted := slices.Contains(r.settings.UnlistedDomains, domain.ID) || slices.Contains(r.settings.UnlistedDomains, domain.Name)
	if !unlisted {
		actors, err = listPaged(ctx, r, k, domain.ID)
	}
	if isUnlistable(err) {
		unlisted = true
		r.locked(func() {
			r.warnings = append(r.warnings, fmt.Sprintf(
				"the %s of domain %q cannot be listed, so only those with a role or already copied were fetched; add it to keystone.unlisted_domains if that is expected (%v)",
				k.path(), domain.Name, err))
		})
	} else if err != nil {
		return nil, err
	}
	r.keep(k, actors...)
	ids = slices.DeleteFunc(slices.Clone(r.copiedIDs[k][domain.ID]), func(id string) bool { return !unlisted && !r.granted[k][id] })
	if err := r.fetchMissing(ctx, k, ids); err != nil {
		return nil, err
	}
	for _, actor := range actors {
		ids = append(ids, actor.ID)
	}
	r.locked(func() { ids = slices.DeleteFunc(ids, func(id string) bool { return !r.has(k, id) }) })
	return slices.Compact(slices.Sorted(slices.Values(ids))), nil
}

// readGroups reads the members of groups. One that is refused does not stop the others.
func (r *reader) readGroups(ctx context.Context, ids []string) error {
	var refused error
	err := each(ctx, ids, func(ctx context.Context, id string) error {
		err := r.readMembers(ctx, id)
		if keystone.Status(err) == 0 && !errors.Is(err, errCutShort) {
			return err
		}
		r.locked(func() { refused = cmp.Or(refused, err) })
		return nil
	})
	return cmp.Or(err, refused)
}

func (r *reader) readMembers(ctx context.Context, groupID string) error {
	members, err := r.membersOf(ctx, groupID)
	if errors.Is(err, errCutShort) {
		return r.confirmMembers(ctx, groupID, err)
	}
	if keystone.Status(err) == http.StatusNotFound {
		// The group may have been deleted since it was listed; any other 404 is a failure.
		if _, exists, fetchErr := r.fetch(ctx, groupKind, groupID); fetchErr == nil && !exists {
			err = nil
		}
	}
	if err != nil {
		return err
	}
	r.keep(userKind, members...)
	ids := make([]string, len(members))
	for i, user := range members {
		ids[i] = user.ID
	}
	r.locked(func() { r.members[groupID] = ids })
	return nil
}

// confirmMembers finds who has left a group that is too large to list, by asking for each member's groups.
func (r *reader) confirmMembers(ctx context.Context, groupID string, cutShort error) error {
	var earlier, staying []string
	for membership := range r.stored.Memberships() {
		if membership.GroupID == groupID && copied(r.stored, membership) != nil {
			earlier = append(earlier, membership.UserID)
		}
	}
	var unsure error
	err := each(ctx, earlier, func(ctx context.Context, userID string) error {
		groups, err := r.groupsOf(ctx, userID)
		if err != nil && keystone.Status(err) == 0 && !errors.Is(err, errCutShort) {
			return err
		}
		r.locked(func() {
			if unsure = cmp.Or(unsure, err); err != nil || slices.ContainsFunc(groups, func(group entity) bool { return group.ID == groupID }) {
				staying = append(staying, userID)
			}
		})
		return nil
	})
	if err == nil {
		r.locked(func() { r.members[groupID] = staying })
	}
	if err = cmp.Or(err, unsure); err != nil {
		return fmt.Errorf("%w; %w", cutShort, err)
	}
	return r.survive(cutShort)
}

// readNamesakes fetches the users who share a name, since a listing does not say which are federated.
func (r *reader) readNamesakes(ctx context.Context, ids []string) error {
	users := make(map[string]entity, len(ids))
	r.locked(func() {
		for _, id := range ids {
			if user, found := r.entities[userKind][id]; found {
				users[id] = user
			}
		}
	})
	var namesakes []string
	for _, claimants := range byName(users) {
		for _, user := range claimants {
			if len(claimants) > 1 && !user.byID {
				namesakes = append(namesakes, user.ID)
			}
		}
	}
	return each(ctx, namesakes, func(ctx context.Context, id string) error { return r.fetchAndKeep(ctx, userKind, id) })
}

// readUnlisted fetches what is granted, was in no listing and was never copied. Its
// domain is not known, so a failure here only leaves it out of the copy.
func (r *reader) readUnlisted(ctx context.Context) error {
	var first error
	fetchNew := func(k kind) []string {
		ids := slices.DeleteFunc(r.missing(k, keysOf(r.granted[k])), func(id string) bool {
			_, earlier := entityOf(copied(r.stored, k.record(entity{ID: id})))
			return earlier.ID != "" && (k != roleKind || r.unread[earlier.DomainID])
		})
		_ = each(ctx, ids, func(ctx context.Context, id string) error { // No visit fails.
			if len(r.unread) > 0 { // It may be of a domain that does not answer.
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, 2*stallTime)
				defer cancel()
			}
			err := r.fetchAndKeep(ctx, k, id)
			r.locked(func() { first = cmp.Or(first, err) })
			return nil
		})
		return slices.DeleteFunc(ids, func(id string) bool { return !r.has(k, id) })
	}
	roles := fetchNew(roleKind)
	if slices.ContainsFunc(roles, func(id string) bool { return !r.unread[r.entities[roleKind][id].DomainID] }) {
		if err := r.complete(ctx, roleKind, nil, fmt.Errorf("GET /v3/roles: %w: it left out %d that exist", errCutShort, len(roles))); err != nil {
			return err
		}
	}
	groupsErr := r.readGroups(ctx, fetchNew(groupKind))
	fetchNew(userKind)
	answering := slices.DeleteFunc(keysOf(r.entities[userKind]), func(id string) bool { return r.unread[r.entities[userKind][id].DomainID] })
	return r.survive(cmp.Or(first, groupsErr, r.readNamesakes(ctx, answering)))
}

// unconfirmed returns the domains whose callers rest on something that was not read.
func (c *contents) unconfirmed(stored *directory.Snapshot) map[string]bool {
	domains := map[string]bool{}
	for id := range c.entities[domainKind] {
		if c.unread[id] || c.federationUnread {
			domains[id] = true
		}
	}
	if len(c.unread) == 0 {
		return domains
	}
	for membership := range stored.Memberships() {
		group, _ := stored.Group(membership.GroupID)
		if _, known := c.members[group.ID]; !known && c.unread[group.DomainID] && copied(stored, membership) != nil {
			user, _ := stored.User(membership.UserID)
			domains[user.DomainID] = true
		}
	}
	return domains
}
