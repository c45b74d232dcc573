package token

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
)

// catalog is a token's service catalog, in the shape of Keystone's v3 API.
type catalog []catalogService

type catalogService struct {
	ID        string            `json:"id"`
	Type      string            `json:"type"`
	Name      string            `json:"name"`
	Endpoints []catalogEndpoint `json:"endpoints"`
}

type catalogEndpoint struct {
	ID        string `json:"id"`
	Interface string `json:"interface"`
	Region    string `json:"region"`
	RegionID  string `json:"region_id"`
	URL       string `json:"url"`
}

// projectVariables are the spellings by which Keystone's endpoints name the token's project.
var projectVariables = []string{"$(project_id)s", "%(project_id)s", "$(tenant_id)s", "%(tenant_id)s"}

// catalog returns the configured catalog as an identity sees it.
func (o *Own) catalog(identity *extauthz.Identity) catalog {
	services := o.settings.Catalog
	if !slices.ContainsFunc(services, func(s config.CatalogService) bool { return s.Type == "identity" }) {
		services = append(slices.Clip(services), o.catalogEntry())
	}
	c := make(catalog, len(services))
	for i, service := range services {
		c[i] = catalogService{ID: fmt.Sprintf("%s-%d", service.Type, i), Type: service.Type, Name: service.Name, Endpoints: []catalogEndpoint{}}
		for j, endpoint := range service.Endpoints {
			address := endpoint.URL
			for _, variable := range projectVariables {
				address = strings.ReplaceAll(address, variable, url.PathEscape(identity.Project.ID))
			}
			if address == endpoint.URL || identity.Project.ID != "" {
				c[i].Endpoints = append(c[i].Endpoints,
					catalogEndpoint{fmt.Sprintf("%s-%d", c[i].ID, j), string(endpoint.Interface), endpoint.Region, endpoint.Region, address})
			}
		}
	}
	return c
}

// catalogEntry lists the API itself, in the region of the first configured endpoint.
func (o *Own) catalogEntry() config.CatalogService {
	region := config.DefaultRegion
	if len(o.settings.Catalog) > 0 {
		region = o.settings.Catalog[0].Endpoints[0].Region
	}
	self := config.CatalogService{Type: "identity", Name: "keyway"}
	for _, audience := range []config.EndpointInterface{"public", "internal", "admin"} {
		self.Endpoints = append(self.Endpoints, config.CatalogEndpoint{URL: o.settings.URL + "/v3", Interface: audience, Region: region})
	}
	return self
}

// header writes X-Service-Catalog as auth_token does: in the shape of
// Keystone's v2 API, which has one entry for each region, spaced like Python's JSON.
func (c catalog) header() string {
	services := make([]string, len(c))
	for i, service := range c {
		var regions, entries []string
		for _, endpoint := range service.Endpoints {
			at := slices.Index(regions, endpoint.Region)
			if at < 0 {
				at, regions, entries = len(regions), append(regions, endpoint.Region), append(entries, "")
				if endpoint.Region != "" {
					entries[at] = `"region": ` + asciiJSON(endpoint.Region) + ", "
				}
			}
			entries[at] += asciiJSON(strings.ToLower(endpoint.Interface)+"URL") + ": " + asciiJSON(endpoint.URL) + ", "
		}
		for at, entry := range entries {
			entries[at] = "{" + strings.TrimSuffix(entry, ", ") + "}"
		}
		services[i] = fmt.Sprintf(`{"type": %s, "name": %s, "endpoints": [%s]}`, asciiJSON(service.Type), asciiJSON(service.Name), strings.Join(entries, ", "))
	}
	return "[" + strings.Join(services, ", ") + "]"
}

// asciiJSON quotes text in ASCII, because WSGI reads a header as Latin-1.
func asciiJSON(text string) string {
	quoted := []byte{'"'}
	for _, unit := range utf16.Encode([]rune(text)) {
		switch {
		case unit == '"' || unit == '\\':
			quoted = append(quoted, '\\', byte(unit))
		case unit < ' ' || unit > '~':
			quoted = fmt.Appendf(quoted, `\u%04x`, unit)
		default:
			quoted = append(quoted, byte(unit))
		}
	}
	return string(append(quoted, '"'))
}
