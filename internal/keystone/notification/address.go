package notification

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"slices"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"
)

// errAddress quotes nothing, since the address holds a password.
var errAddress = errors.New("url must look like amqp://USER:PASSWORD@HOST:5672/VHOST, with amqps:// for TLS, " +
	"or be Keystone's transport_url; the password must be percent-encoded")

// parseAddress reads an AMQP URI, or a transport_url of oslo.messaging, which may list several servers.
func parseAddress(address string, useTLS bool) (servers []amqp.URI, err error) {
	scheme, rest, _ := strings.Cut(address, "://")
	if !slices.Contains([]string{"amqp", "amqps", "rabbit", "kombu"}, scheme) {
		return nil, errAddress
	}
	end := strings.IndexAny(rest+"/", "/?")
	hosts, suffix := rest[:end], rest[end:]
	for host := range strings.SplitSeq(hosts, ",") {
		parsed, err := url.Parse("amqp://" + host + suffix)
		if err != nil || parsed.Hostname() == "" || strings.Contains(suffix, "@") || parsed.Fragment != "" || parsed.User == nil && strings.Contains(hosts, "@") {
			return nil, errAddress
		}
		port := "5672"
		if scheme == "amqps" || useTLS || slices.Contains([]string{"1", "true"}, strings.ToLower(parsed.Query().Get("ssl"))) {
			parsed.Scheme, port = "amqps", "5671"
		}
		parsed.Host, parsed.RawQuery = net.JoinHostPort(parsed.Hostname(), cmp.Or(parsed.Port(), port)), ""
		server, err := amqp.ParseURI(parsed.String())
		if err != nil {
			return nil, errAddress
		}
		server.Vhost = cmp.Or(strings.TrimPrefix(parsed.Path, "/"), "/")
		servers = append(servers, server)
	}
	return servers, nil
}
