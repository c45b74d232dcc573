// Package authn turns what is known of a caller into a user of the directory,
// and that user into an identity with roles in one scope.
package authn

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/mapping"
)

// Subject is an authenticated user who has not yet chosen a scope.
type Subject struct {
	User, Domain extauthz.Ref
	// Ephemeral users are not in the directory, and hold roles through GroupIDs alone.
	Ephemeral        bool
	GroupIDs         []string
	DefaultProjectID string
	Email            string
	// Domains, if not empty, are the only ones the user's provider may speak for.
	Domains []string
}

// holder is the subject as the directory's grants name it.
func (s Subject) holder() directory.Subject {
	if s.Ephemeral {
		return directory.Subject{GroupIDs: s.GroupIDs}
	}
	return directory.Subject{UserID: s.User.ID}
}

// Claimant is a caller whose attributes a trusted issuer vouches for. It
// remembers what the mapping made of them, for as long as that mapping stands.
type Claimant struct {
	// Issuer is for messages; ProviderID, its hash, picks the identity provider.
	Issuer, ProviderID string
	Protocol           string
	// Attributes is called only when a mapping is new to the claimant.
	Attributes func() mapping.Attributes

	mapped atomic.Pointer[mapped]
}

type mapped struct {
	by     *mapping.Mapping
	result mapping.Result
}

// Identify finds the user that the claimant's identity provider maps it to.
func (c *Claimant) Identify(dir *directory.Snapshot) (Subject, error) {
	provider, result, err := c.Map(dir)
	if err != nil {
		return Subject{}, err
	}
	var subject Subject
	if result.User.Type == "local" {
		subject, err = findLocal(dir, result.User)
	} else {
		subject, err = ephemeral(dir, provider, result)
	}
	if err != nil {
		return Subject{}, err
	}
	return subject.ConfinedTo(provider.Domains)
}

// Map returns the claimant's identity provider and the result of its mapping.
func (c *Claimant) Map(dir *directory.Snapshot) (directory.Provider, *mapping.Result, error) {
	provider, err := c.provider(dir)
	if err = cmp.Or(c.checkSubjectBlock(dir), err); err != nil {
		return directory.Provider{}, nil, err
	}
	mappingID := provider.Protocols[c.Protocol]
	record, ok := dir.Mapping(mappingID)
	if !ok {
		return directory.Provider{}, nil, reason.UnknownProvider.Deny(
			"the identity provider of %q has no mapping for the protocol %q; give it protocols: {%[2]s: MAPPING_ID}", c.Issuer, c.Protocol)
	}
	rules := record.Compiled()
	if last := c.mapped.Load(); last != nil && last.by == rules {
		return provider, &last.result, nil
	}
	result, err := Evaluate(record, c.Attributes())
	if err != nil {
		return directory.Provider{}, nil, err
	}
	latest := &mapped{rules, result}
	c.mapped.Store(latest)
	return provider, &latest.result, nil
}

// Forget drops what the mapping made of the claimant, to save memory.
func (c *Claimant) Forget() { c.mapped.Store(nil) }

// Evaluate runs a mapping of the directory. Its errors are denials.
func Evaluate(record directory.Mapping, attributes mapping.Attributes) (mapping.Result, error) {
	result, err := record.Compiled().Evaluate(attributes)
	if errors.Is(err, mapping.ErrNoMatch) {
		return mapping.Result{}, reason.NoMappingMatch.Deny("mapping %q: %v", record.ID, err)
	} else if err != nil {
		return mapping.Result{}, reason.MappingFailed.Deny("mapping %q: %v", record.ID, err)
	}
	return result, nil
}

func (c *Claimant) provider(dir *directory.Snapshot) (directory.Provider, error) {
	provider, ok := dir.ProviderOfIssuer(c.ProviderID)
	switch {
	case !ok:
		return provider, reason.UnknownProvider.Deny(
			"the directory has no identity provider for the issuer %q (id %s); add {issuer: %[1]q, protocols: {%[3]s: MAPPING_ID}} to identity_providers",
			c.Issuer, c.ProviderID, c.Protocol)
	case !provider.Enabled:
		return provider, reason.ProviderDisabled.Deny("the identity provider of %q (id %s) is disabled", c.Issuer, c.ProviderID)
	}
	return provider, nil
}

// ConfinedTo limits the subject to an identity provider's domains, if it lists any.
func (s Subject) ConfinedTo(domains []string) (Subject, error) {
	s.Domains = domains
	if !s.Ephemeral && !within(domains, s.Domain.ID) {
		return Subject{}, reason.About(s.User.ID, outside(domains, "user", s.User.ID, s.Domain.ID))
	}
	return s, nil
}

// Local returns a user of the directory, who must be enabled, as must the user's domain.
func Local(dir *directory.Snapshot, userID string) (Subject, error) {
	user, ok := dir.User(userID)
	if !ok {
		return Subject{}, reason.UnknownUser.Deny("the directory has no user with the id %q; add one, or correct the mapping", userID)
	}
	domain, ok := dir.Domain(user.DomainID)
	switch {
	case !user.Enabled:
		return Subject{}, reason.About(user.ID, reason.UserDisabled.Deny("user %q is disabled", user.ID))
	case !ok || !domain.Enabled:
		return Subject{}, reason.About(user.ID, reason.UserDisabled.Deny("the domain %q of user %q is disabled", user.DomainID, user.ID))
	}
	return Subject{User: extauthz.Ref{ID: user.ID, Name: user.Name}, Domain: refOf(domain), DefaultProjectID: user.DefaultProjectID, Email: user.Email}, nil
}

// findLocal looks a mapped user up as Keystone does: by id, else by name and domain.
func findLocal(dir *directory.Snapshot, mapped mapping.User) (Subject, error) {
	if mapped.ID != "" {
		return Local(dir, mapped.ID)
	}
	if mapped.Name == "" || mapped.Domain == (mapping.Domain{}) {
		return Subject{}, reason.MappingFailed.Deny("the mapping gives a local user without an id, or a name and a domain; add them to its local entry")
	}
	domain, ok := findDomain(dir, mapped.Domain)
	if !ok {
		return Subject{}, reason.UnknownUser.Deny("the mapping puts user %q in the domain %q, which is not in the directory; add it, or correct the mapping",
			mapped.Name, cmp.Or(mapped.Domain.Name, mapped.Domain.ID))
	}
	user, ok := dir.UserByName(domain.ID, mapped.Name)
	if !ok {
		return Subject{}, reason.UnknownUser.Deny("the domain %q has no user named %q; add one, or correct the mapping", domain.Name, mapped.Name)
	}
	return Local(dir, user.ID)
}

// findDomain prefers the name to the id, as Keystone does for a mapped domain.
func findDomain(dir *directory.Snapshot, domain mapping.Domain) (directory.Domain, bool) {
	if domain.Name != "" {
		return dir.DomainByName(domain.Name)
	}
	return dir.Domain(domain.ID)
}

// federated is Keystone's domain for an ephemeral user who is given none.
var federated = extauthz.Ref{ID: "Federated", Name: "Federated"}

func ephemeral(dir *directory.Snapshot, provider directory.Provider, result *mapping.Result) (Subject, error) {
	name := cmp.Or(result.User.Name, result.User.ID)
	if name == "" {
		return Subject{}, reason.MappingFailed.Deny("the mapping names no user; add a user with a name to its local entries")
	}
	// The id is derived, so that no mapping can make an ephemeral user pass for a local one.
	id := sha256.Sum256([]byte(provider.ID + "\x00" + cmp.Or(result.User.ID, name)))
	subject := Subject{User: extauthz.Ref{ID: hex.EncodeToString(id[:]), Name: name}, Domain: federated, Ephemeral: true, Email: result.User.Email}

	if named := cmp.Or(result.User.Domain, mapping.Domain{ID: provider.DomainID}); named != (mapping.Domain{}) {
		domain, ok := findDomain(dir, named)
		switch {
		case !ok:
			return Subject{}, reason.UnknownUser.Deny("the domain %q of ephemeral user %q is not in the directory", cmp.Or(named.Name, named.ID), name)
		case !domain.Enabled:
			return Subject{}, reason.UserDisabled.Deny("the domain %q of ephemeral user %q is disabled", domain.ID, name)
		case domain.ID != provider.DomainID && !within(provider.Domains, domain.ID):
			return Subject{}, outside(provider.Domains, "user", name, domain.ID)
		}
		subject.Domain = refOf(domain)
	}

	groups, missing := findGroups(dir, result)
	for _, group := range groups {
		if !within(provider.Domains, group.DomainID) {
			return Subject{}, outside(provider.Domains, "group", group.ID, group.DomainID)
		}
		subject.GroupIDs = append(subject.GroupIDs, group.ID)
	}
	if len(groups) == 0 {
		return Subject{}, reason.NoGroups.Deny(
			"%q is an ephemeral user and needs a group that exists, but the mapping gives %q; add a group, or give the user `type: local`", name, missing)
	}
	return subject, nil
}

func findGroups(dir *directory.Snapshot, result *mapping.Result) (found []directory.Group, missing []string) {
	for _, id := range result.GroupIDs {
		if group, ok := dir.Group(id); ok {
			found = append(found, group)
		} else {
			missing = append(missing, id)
		}
	}
	for _, named := range result.GroupNames {
		domain, _ := findDomain(dir, named.Domain)
		if group, ok := dir.GroupByName(domain.ID, named.Name); ok {
			found = append(found, group)
		} else {
			missing = append(missing, named.Name)
		}
	}
	return found, missing
}

func within(domains []string, domainID string) bool {
	return len(domains) == 0 || slices.Contains(domains, domainID)
}

func outside(domains []string, kind, name, domainID string) error {
	return reason.OutsideProviderDomains.Deny("%s %q is in the domain %q, but the identity provider is confined to the domains %q", kind, name, domainID, domains)
}

func refOf(domain directory.Domain) extauthz.Ref {
	return extauthz.Ref{ID: domain.ID, Name: domain.Name}
}
