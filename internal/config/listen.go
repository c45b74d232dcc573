package config

import (
	"cmp"
	"errors"
	"net"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Listen holds the server's addresses.
type Listen struct {
	Position textfile.Position `json:"-"`
	// Where Envoy's gRPC checks are served: `HOST:PORT` or `unix://PATH`. Default: `127.0.0.1:9191`.
	GRPC Address `json:"grpc"`
	// Where Envoy's HTTP-mode checks are served. Off unless set.
	HTTP Address `json:"http"`
	// Where `/healthz`, `/readyz`, `/metrics` and `/status` are served. Default: `127.0.0.1:9193`.
	Admin Address `json:"admin"`
	// Where the token endpoint and the Identity API are served. Off unless set.
	API Address `json:"api"`
	// TLS for the `grpc` and `http` listeners. With `client_ca_file`, the proxy must present a certificate. Its files reload without a restart.
	TLS *ServerTLS `json:"tls" bind:"filled"`
}

// Address is HOST:PORT or unix://PATH.
type Address string

const unixScheme = "unix://"

// Split returns the arguments for net.Listen or net.Dial.
func (a Address) Split() (network, address string) {
	if path, ok := strings.CutPrefix(string(a), unixScheme); ok {
		return "unix", path
	}
	return "tcp", string(a)
}

// complete checks an address that is set, and resolves a socket's path against folder.
func (a *Address) complete(key string, at textfile.Position, folder string) error {
	switch network, address := a.Split(); {
	case *a == "":
	case network == "unix" && address != "":
		if !filepath.IsAbs(address) {
			*a = Address(unixScheme + filepath.Join(folder, address))
		}
	case !isHostPort(address):
		return at.Errorf("%s is %q; write HOST:PORT, such as 127.0.0.1:9191, or unix://PATH", key, *a)
	}
	return nil
}

// AdminAddress reads listen.admin alone, so that a server can be asked about a
// configuration that has mistakes elsewhere.
func AdminAddress(path string) (Address, error) {
	document, err := textfile.Single(path)
	if err != nil {
		return "", err
	}
	var listen Listen
	entries, err := textfile.Entries(path, document)
	for _, entry := range entries {
		if entry.Key.Value == "listen" {
			err = textfile.Bind(path, entry.Value, &listen)
		}
	}
	if err := errors.Join(err, listen.complete(filepath.Dir(path))); err != nil {
		return "", err
	}
	return listen.Admin, nil
}

func (l *Listen) complete(folder string) error {
	l.GRPC = cmp.Or(l.GRPC, "127.0.0.1:9191")
	l.Admin = cmp.Or(l.Admin, "127.0.0.1:9193")
	var errs []error
	used := map[Address]string{}
	for _, listener := range []struct {
		key     string
		address *Address
	}{{"grpc", &l.GRPC}, {"http", &l.HTTP}, {"admin", &l.Admin}, {"api", &l.API}} {
		if *listener.address == "" {
			continue
		}
		errs = append(errs, listener.address.complete("listen."+listener.key, l.Position, folder))
		if other, taken := used[*listener.address]; taken && !strings.HasSuffix(string(*listener.address), ":0") {
			errs = append(errs, l.Position.Errorf("listen.%s and listen.%s are both %s; give each its own port", other, listener.key, *listener.address))
		}
		used[*listener.address] = listener.key
	}
	return errors.Join(errs...)
}

func isHostPort(address string) bool {
	_, port, splitErr := net.SplitHostPort(address)
	_, portErr := strconv.ParseUint(port, 10, 16)
	return splitErr == nil && portErr == nil
}
