package extauthz

import "github.com/keyway/keyway/internal/format/headername"

// guards reports whether the backend believes a header, so that only h may set it.
func (h *IdentityHeaders) guards(name string) bool {
	return headername.IsIdentity(name) || h.layout.owns(name)
}

// otherSpellings lists the request's headers that h guards, but spells otherwise.
func (h *IdentityHeaders) otherSpellings(request *Request) []string {
	var found []string
	for i := range request.Headers {
		name := request.Headers[i].Name
		if name != "" && (name[0] == 'x' || name[0] == 'o') && !hasUsualSpelling(name) && headername.IsIdentity(name) || h.layout.isOtherSpelling(name) {
			found = append(found, name)
		}
	}
	return found
}

func hasUsualSpelling(name string) bool {
	for i := range len(name) {
		if c := name[i]; (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '-' {
			return false
		}
	}
	return true
}
