package config

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/keyway/keyway/internal/format/textfile"
)

// CORS says which web pages may call a service with their visitor's credentials.
type CORS struct {
	Position textfile.Position `json:"-"`
	// The origins, such as `https://ui.example.com`, without wildcards. The service's own `https://` origin needs no entry, nor does a client that sends neither `Origin` nor `Sec-Fetch-Site`. Default: no other.
	Origins []Origin `json:"origins"`
	// The response headers that those pages may read, beyond the few that browsers always show.
	ExposeHeaders []string `json:"expose_headers"`
	// How long a browser may remember the answer to a preflight. Default: `10m`.
	MaxAge Duration `json:"max_age"`
}

// Origin is a scheme, host and port, as a browser writes them.
type Origin string

// UnmarshalText implements encoding.TextUnmarshaler.
func (o *Origin) UnmarshalText(text []byte) error {
	written := strings.TrimSuffix(strings.ToLower(string(text)), "/")
	if strings.Contains(written, "*") || written == "null" {
		return fmt.Errorf("%q would let pages that are not yours act with their visitor's certificate; list each origin", text)
	}
	address, err := url.Parse(written)
	if err != nil || address.Hostname() == "" || written != address.Scheme+"://"+address.Host || !httpguts.ValidHostHeader(address.Host) || strings.HasSuffix(written, ":") {
		return fmt.Errorf("%q is not an origin; write a scheme and an ASCII host with no path, such as https://ui.example.com or http://localhost:3000", text)
	}
	*o = Origin(strings.TrimSuffix(written, map[string]string{"https": ":443", "http": ":80"}[address.Scheme]))
	return nil
}

func (c *CORS) complete() error {
	c.MaxAge.setDefault(10 * time.Minute)
	var errs []error
	for _, name := range c.ExposeHeaders {
		if !httpguts.ValidHeaderFieldName(name) || name == "*" {
			errs = append(errs, c.Position.Errorf("expose_headers has %q; name each header as an item of its own", name))
		}
	}
	return errors.Join(errs...)
}
