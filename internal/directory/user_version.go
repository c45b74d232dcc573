package directory

import "hash/maphash"

// userBuckets is how many sets the users are spread over; a write to one user
// makes the others of that set look changed too.
const userBuckets = 1024

// userVersions say when what a user's identity rests on last changed. Each is a number
// drawn from serials by the builder that made the change, so along any line of
// snapshots they only grow, and two lines share none made after they parted.
type userVersions struct {
	everyone uint64
	users    [userBuckets]uint64
}

var bucketSeed = maphash.MakeSeed()

func bucketOf(userID string) uint64 { return maphash.String(bucketSeed, userID) % userBuckets }

// UserVersion is the same in two snapshots only if a user who was found, with roles in
// a scope, in one of them is found the same way with the same roles in the
// other. It lets that result outlast writes about others. It promises nothing
// about a refusal, nor about revoked tokens.
func (s *Snapshot) UserVersion(userID string) uint64 {
	return max(s.userVersions.everyone, s.userVersions.users[bucketOf(userID)])
}

// touch records whom a change that is about to be applied may concern.
func (b *Builder) touch(change Change) {
	var userID string
	switch record := change.Record.(type) {
	case Revocation:
		return
	case Project:
		// Nobody has been found to hold roles on a project that does not exist yet, or below it.
		if !b.next.projects.has(record.ID) {
			return
		}
	case User:
		// Names are unique, so a name can pass to this user only by a change to its last holder.
		userID = record.ID
	case Membership:
		userID = record.UserID
	case Assignment:
		userID = record.UserID
	}
	b.touchUser(userID)
}

// touchUser takes "" for everyone.
func (b *Builder) touchUser(userID string) {
	if userID == "" {
		b.next.userVersions.everyone = b.userVersion
	} else {
		b.next.userVersions.users[bucketOf(userID)] = b.userVersion
	}
}
