package decision

import (
	"net/url"
	"strings"
	"testing"

	"github.com/keyway/keyway/internal/config"
)

// FuzzHost checks that a host or an origin which is accepted is the one that net/url finds.
func FuzzHost(f *testing.F) {
	for _, seed := range []string{"Shop.Example.com:443", "a.example.", "[::FFFF:1]:8080", "[fe80::1%25en0]", "a:1:2", "a@b", "a:080", "xn--caf-dma.example:80/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, authority string) {
		if host, sound := splitHost(authority); sound {
			if address, err := url.Parse("//" + authority); err != nil || address.Host != authority || strings.ToLower(address.Hostname()) != host {
				t.Fatalf("%q gave %q, and net/url %v, %v", authority, host, address, err)
			}
		}
		var origin, again config.Origin
		if origin.UnmarshalText([]byte("https://"+authority)) == nil {
			address, err := url.Parse(string(origin))
			if err != nil || address.Path != "" || address.User != nil || again.UnmarshalText([]byte(origin)) != nil || again != origin {
				t.Fatalf("%q gave the origin %q, and then %q", authority, origin, again)
			}
		}
	})
}
