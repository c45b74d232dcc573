package reason

import "net/http"

// KeystoneCopyStale says that the records that a caller rests on may have changed unseen.
var KeystoneCopyStale = define("keystone_copy_stale", http.StatusServiceUnavailable,
	"For longer than `keystone.max_age`, no sync has confirmed the records of the caller's domain.",
	"Run `keyway keystone sync`, which says what fails, and keep it running with `--watch`. The server recovers by itself.")
