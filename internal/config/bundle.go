package config

import (
	"crypto/sha256"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Bundle is where an OPA bundle comes from.
type Bundle struct {
	Position textfile.Position `json:"-"`
	// An `https://` address, `oci://REGISTRY/REPOSITORY:TAG` or `@DIGEST`, or a local archive as a path or `file://` address. `http://` will do on loopback, or for a signed bundle without credentials. A registry needs TLS unless it is on loopback.
	URL string `json:"url"`
	// RSA, ECDSA or Ed25519 public keys in PEM, one of which must have signed the bundle. Default: no signature is checked.
	PublicKeyFile Path `json:"public_key_file" bind:"filled"`
	// The `scope` claim that the signature must have. Default: none.
	SignatureScope string `json:"signature_scope"`
	// A bearer token for the server or registry. Credentials are read for each request, and do not follow a redirect to another host.
	Token Secret `json:"token"`
	// The user for basic authentication, or for the registry's login.
	Username string `json:"username"`
	// That user's password.
	Password Secret `json:"password"`
	// The TLS of the connection.
	TLS ClientTLS `json:"tls"`
	// How often to ask for a new bundle. After failures, up to eight times as long; SIGHUP asks at once. Default: `10s`.
	PollInterval Duration `json:"poll_interval"`

	// File is the archive, if it is local.
	File Path `json:"-"`
	// KeptFile is where a server keeps the last good archive of one that is not.
	KeptFile OutputPath `json:"-"`
	// Archive is what a server has fetched. Without it, loading the policy fetches one.
	Archive []byte `json:"-"`
}

// Name is the bundle's address without its query, which may hold a secret.
func (b *Bundle) Name() string {
	if b.File != "" {
		return string(b.File)
	}
	name, _, _ := strings.Cut(b.URL, "?")
	return name
}

func (b *Bundle) complete(service string, stateDir OutputPath) error {
	b.PollInterval.setDefault(10 * time.Second)
	hasCredentials := b.Token.IsSet() || b.Password.IsSet()
	switch {
	case b.URL == "":
		return b.Position.Errorf("a bundle needs a url, such as https://example.com/bundle.tar.gz or oci://registry.example.com/policy:prod")
	case b.Token.IsSet() && b.Password.IsSet(), (b.Username != "") != b.Password.IsSet():
		return b.Position.Errorf("a bundle takes either a token, or a username with a password")
	case b.SignatureScope != "" && b.PublicKeyFile == "":
		return b.Position.Errorf("signature_scope needs public_key_file")
	}
	if file := strings.TrimPrefix(b.URL, "file://"); !strings.Contains(file, "://") {
		if b.File = Path(file); !filepath.IsAbs(file) {
			b.File = Path(filepath.Join(filepath.Dir(b.Position.File), file))
		}
		return nil
	}
	address, err := url.Parse(b.URL)
	switch {
	case err != nil || address.Host == "" || address.User != nil || address.Scheme != "oci" && !isHTTP(b.URL):
		return b.Position.Errorf("a bundle's url must start with https://, oci:// or file://, and hold no user or password")
	case address.Scheme == "http" && !IsPrivateURL(b.URL) && (b.PublicKeyFile == "" || hasCredentials):
		return b.Position.Errorf("anyone on the way could answer for %s; use https, or set public_key_file and no credentials", b.Name())
	}
	id := sha256.Sum256([]byte(service + "\x00" + b.URL))
	b.KeptFile = OutputPath(filepath.Join(string(stateDir), "bundles", fmt.Sprintf("%x.tar.gz", id[:12])))
	return nil
}
