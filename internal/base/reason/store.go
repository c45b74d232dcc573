package reason

import "net/http"

// Why a server cannot vouch for its copy of the directory.
var (
	DirectoryNotLoaded = define("directory_not_loaded", http.StatusServiceUnavailable,
		"The server has not loaded the directory yet, or the store is empty and waits to be refilled from `store.files`.",
		"See the server's log for the store's error. Check `store.url`, and that one server may write.")
	DirectoryStale = define("directory_stale", http.StatusServiceUnavailable,
		"For longer than `store.max_staleness`, the server could not prove that its copy of the directory is current.",
		"Restore the connection to the Redis primary. The server recovers by itself.")
)
