package harness

import (
	"context"
	"fmt"
	"strings"

	"github.com/Shopify/toxiproxy/v2"
	"github.com/rs/zerolog"
)

// Link is a toxiproxy in front of a server: a piece of network that can fail.
type Link struct {
	Address string

	lab   *Lab
	proxy *toxiproxy.Proxy
}

// Link starts a healthy link to a server's address.
func (l *Lab) Link(upstream string) *Link {
	l.Helper()
	server := toxiproxy.NewServer(toxiproxy.NewMetricsContainer(nil), zerolog.Nop())
	link := &Link{Address: l.FreeAddress(), lab: l}
	link.proxy = toxiproxy.NewProxy(server, "link", link.Address, upstream)
	l.Must(link.proxy.Start())
	l.Defer(link.proxy.Stop)
	return link
}

func (k *Link) add(kind, stream, attributes string) {
	k.lab.Helper()
	_, err := k.proxy.Toxics.AddToxicJson(strings.NewReader(fmt.Sprintf(`{"type": %q, "stream": %q, "attributes": {%s}}`, kind, stream, attributes)))
	k.lab.Must(err)
}

// BlackHole drops all that clients send, and tells them nothing.
func (k *Link) BlackHole() { k.add("timeout", "upstream", `"timeout": 0`) }

// CutAfter ends each connection once the server has answered with that many bytes.
func (k *Link) CutAfter(bytes int) {
	k.add("limit_data", "downstream", fmt.Sprintf(`"bytes": %d`, bytes))
}

// Heal removes every fault.
func (k *Link) Heal() { k.proxy.Toxics.ResetToxics(context.Background()) }
