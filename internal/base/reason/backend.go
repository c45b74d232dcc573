package reason

import "net/http"

// UnsafeHeader is the refusal of a value that a backend would not read back as it was written.
var UnsafeHeader = define("unsafe_header", http.StatusBadRequest,
	"The value for one of the service's `headers` has a control character, invalid UTF-8 or space at an end.",
	"Correct the part of the request, or the directory's record, that the header's template reads.")
