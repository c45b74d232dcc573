package peer_test

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/spiffebundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
)

// FuzzForwarded checks that a load balancer's header names a caller only by holding
// its certificate, and that every way to send one names the same caller.
func FuzzForwarded(f *testing.F) {
	for _, pair := range []*devca.KeyPair{alex, workload} {
		f.Add(pair.Cert.Raw, ":"+base64.StdEncoding.EncodeToString(pair.Issuer.Cert.Raw)+":, ::")
		f.Add([]byte(":"+base64.StdEncoding.EncodeToString(pair.Cert.Raw)+":"), "")
		f.Add([]byte(encoded(pair)), "")
	}
	bundle := filepath.Join(f.TempDir(), "bundle.pem")
	devca.Must(0, os.WriteFile(bundle, mesh.CertPEM(), 0o600))
	trust := devca.Must(peer.New(config.Certificates{
		TrustedIssuers: []string{acmeIssuer}, TrustDomains: []config.TrustDomain{{Name: "cluster.local", BundleFile: config.Path(bundle)}},
	}))
	read := func(format config.ForwardedFormat, header, chain string) *peer.Certificate {
		if c, _ := trust.Forwarded(format, header, chain); c != nil && c.Fingerprint() != "" && c.X509() != nil {
			return c
		}
		return nil
	}
	f.Fuzz(func(t *testing.T, sent []byte, chain string) {
		if c := read(config.RFC9440, string(sent), chain); c != nil {
			if der, _ := base64.RawStdEncoding.DecodeString(strings.Trim(strings.TrimSpace(string(sent)), ":=")); !bytes.Equal(der, c.X509().Raw) {
				t.Fatalf("%q does not hold the certificate of %s", sent, c)
			}
		}
		if c := read(config.URLEncodedPEM, string(sent), chain); c != nil && bytes.Contains(sent, []byte(",")) {
			t.Fatalf("%q may be two headers, and names %s", sent, c)
		}
		escaped := url.PathEscape(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: sent})))
		inBase64, inPEM := read(config.RFC9440, ":"+base64.StdEncoding.EncodeToString(sent)+":", ""), read(config.URLEncodedPEM, escaped, "")
		if inBase64 == nil && inPEM == nil {
			return
		}
		byEnvoy, err := trust.Farthest(`Cert="`+escaped+`"`, "", "")
		for _, c := range []*peer.Certificate{inBase64, inPEM} {
			if c == nil || err != nil || c.Fingerprint() != byEnvoy.Fingerprint() || c.Subject != byEnvoy.Subject || c.Issuer != byEnvoy.Issuer || c.SPIFFEID != byEnvoy.SPIFFEID {
				t.Fatalf("a load balancer forwards %v, and Envoy %v (%v)", c, byEnvoy, err)
			}
		}
	})
}

// FuzzBundle checks that a trust domain vouches for a workload only if its bundle
// holds the CA. Each process makes its own CA, so an input names its parts.
func FuzzBundle(f *testing.F) {
	const domain = "spiffe://cluster.local"
	inJSON := devca.Must(spiffebundle.FromX509Authorities(spiffeid.RequireTrustDomainFromString(domain), []*x509.Certificate{mesh.Cert}).Marshal())
	parts := strings.NewReplacer("$CA", base64.StdEncoding.EncodeToString(mesh.Cert.Raw), "$OTHER", base64.StdEncoding.EncodeToString(acme.Cert.Raw),
		"$POINT", string(regexp.MustCompile(`"x":"[^"]+","y":"[^"]+"`).Find(inJSON)))
	f.Add(`{"spiffe_sequence": 1, "keys": [{"use": "x509-svid", "kty": "EC", "crv": "P-256", $POINT, "x5c": ["$CA"]}]}`)
	f.Add(`{"keys": [{"use": "jwt-svid", "kid": "k", "kty": "EC", "crv": "P-256", $POINT}]}`)
	f.Add("-----BEGIN CERTIFICATE-----\n$OTHER\n-----END CERTIFICATE-----\n")
	f.Add("\ufeffnote\r\n-----BEGIN CERTIFICATE-----\r\n$CA\r\n-----END CERTIFICATE-----")
	path := filepath.Join(f.TempDir(), "bundle")
	f.Fuzz(func(t *testing.T, text string) {
		devca.Must(0, os.WriteFile(path, []byte(parts.Replace(text)), 0o600))
		trust, err := peer.New(config.Certificates{TrustedIssuers: []string{domain}, TrustDomains: []config.TrustDomain{{Name: domain, BundleFile: config.Path(path)}}})
		if err != nil {
			if !strings.Contains(err.Error(), path) {
				t.Fatalf("the error does not name the file: %v", err)
			}
			return
		}
		_, err = trust.Verify(devca.Must(trust.Farthest(withCert(workload), "", "")), time.Now())
		if err == nil && !strings.Contains(text, "$CA") {
			t.Fatalf("%q vouches for a workload of a CA that it lacks", text)
		}
	})
}
