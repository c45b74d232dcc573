package decision

import "github.com/keyway/keyway/extauthz"

// SharesSession reports whether the session of one identity would serve another.
func SharesSession(one, other extauthz.Identity) bool { return (&session{identity: one}).is(&other) }
