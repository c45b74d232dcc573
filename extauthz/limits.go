package extauthz

import (
	"net/http"
	"slices"
)

// HeadersFit reports whether an allowed request, once it has the decision's headers,
// is within Envoy's limits on their number and bytes. Past them Envoy answers a
// bare 500. A request with far more than Envoy admits and adds shows that its limits are higher.
func (d Decision) HeadersFit(request *Request, maxCount, maxBytes int) bool {
	count, size := len(request.Headers), sizeOf(request.Headers)
	anyCount, anySize := count > maxCount+maxCount/4, size > maxBytes+maxBytes/4
	if request.HTTPMode {
		// The check lacks :scheme and Content-Length, and Envoy copies the answer's x-envoy-upstream-service-time.
		if maxCount, maxBytes = maxCount-2, maxBytes-100; request.Method != http.MethodGet {
			maxCount--
		}
	}
	if d.Edits != nil {
		for _, parameter := range d.Edits.SetQuery {
			maxBytes -= len("&=") + len(queryText(parameter.Name)) + len(queryText(parameter.Value))
		}
	}
	// This spares most checks the lists.
	if own := d.identity(); d.Edits == nil && size+own.size <= maxBytes && count+own.count <= maxCount {
		return true
	}
	set, _ := d.identity().lists()
	set = slices.Concat(set, d.editedHeaders())
	// Envoy counts before it removes.
	kept := slices.DeleteFunc(slices.Clone(request.Headers), func(sent Header) bool { return hasHeader(set, sent.Name) })
	return (anyCount || len(kept)+len(set) <= maxCount) && (anySize || sizeOf(kept)+sizeOf(set) <= maxBytes)
}

func sizeOf(headers []Header) (size int) {
	for i := range headers {
		size += len(headers[i].Name) + len(headers[i].Value)
	}
	return size
}
