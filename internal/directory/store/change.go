package store

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

// Revoke refuses a token until it expires.
func (s *Store) Revoke(ctx context.Context, tokenID string, expiresAt time.Time) error {
	revocation := directory.Revocation{TokenID: tokenID, ExpiresAt: expiresAt.UTC()}
	edit := directory.Edit{Owner: directory.Operator}
	edit.Put(revocation)
	_, err := s.withdraw(ctx, s.only([]directory.Record{revocation}, s.backend.peek), edit.Plan)
	return err
}

// Block refuses callers, or in a dry run only returns the changes. It shortens no block that is there.
func (s *Store) Block(ctx context.Context, blocks []directory.Block, dryRun bool) (directory.Changes, error) {
	records := make([]directory.Record, len(blocks))
	for i, block := range blocks {
		records[i] = block
	}
	edit := directory.Edit{Owner: directory.Operator}
	edit.Put(records...)
	if !dryRun {
		return s.withdraw(ctx, s.only(records, s.backend.peek), edit.Plan)
	}
	part, err := s.Peek(ctx, records...)
	if err != nil {
		return nil, err
	}
	changes, err := part.Plan(edit)
	if err != nil {
		return nil, err
	}
	return changes, s.CheckFormat(ctx, changes)
}

// generatedID is the form of an id that is seldom a name, so that finding out is worth only namePatience.
var generatedID = regexp.MustCompile(`^[[:xdigit:]-]{32,}$`)

const namePatience = 750 * time.Millisecond

// Concern returns the ids of the user, group and project that are named. A name
// that no record has is taken for an id. Only that makes it load the whole directory.
func (s *Store) Concern(ctx context.Context, named directory.NamedAssignment) (concern directory.Concern, err error) {
	for _, each := range []struct {
		id   *string
		name directory.Name
		asID directory.Record
	}{
		{&concern.UserID, named.User, directory.User{ID: named.User.Text}},
		{&concern.GroupID, named.Group, directory.Group{ID: named.Group.Text}},
		{&concern.ProjectID, named.Project, directory.Project{ID: named.Project.Text}},
	} {
		if *each.id = each.name.Text; *each.id == "" {
			continue
		}
		dir, err := s.Peek(ctx, each.asID)
		if err != nil {
			return directory.Concern{}, err
		}
		if _, exists := dir.Get(each.asID); each.name.Domain == "" && exists {
			continue
		}
		if each.name.Domain == "" && generatedID.MatchString(*each.id) {
			dir = cmp.Or(s.loadWithin(ctx, namePatience), dir)
		} else {
			dir, err = s.Load(ctx)
		}
		if err == nil {
			*each.id, err = dir.ResolveOrID(each.asID, each.name)
		}
		if err != nil {
			return directory.Concern{}, err
		}
	}
	return concern, nil
}

// loadWithin returns nil if the directory does not load in that time.
func (s *Store) loadWithin(ctx context.Context, patience time.Duration) *directory.Snapshot {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	dir, _ := s.Load(ctx) // The caller makes do with less.
	return dir
}

// Peek returns a directory of just the named records, without waiting for a large write.
func (s *Store) Peek(ctx context.Context, needs ...directory.Record) (*directory.Snapshot, error) {
	part, err := s.only(needs, s.backend.peek)(ctx)
	if err != nil {
		return nil, err
	}
	return part.view.At(time.Now()), nil
}

// Change makes one everyday change, as owner. It reads as little as the names
// allow, and one that takes access away waits for no other write.
func (s *Store) Change(ctx context.Context, owner directory.Owner, request directory.Request) (directory.Changes, error) {
	planner := func(whole bool) Planner {
		return func(snapshot *directory.Snapshot) (directory.Changes, error) {
			return request.Plan(owner, snapshot, whole)
		}
	}
	write, how := s.confirmed, fetcher(s.backend.fetch)
	if request.Withdraws {
		write, how = s.withdraw, s.backend.peek
	}
	changes, err := write(ctx, s.only(request.Needs, how), planner(false))
	if errors.Is(err, directory.ErrNeedsWhole) {
		return write(ctx, s.whole, planner(true))
	}
	return changes, err
}
