// Package probe makes the check that Envoy would send for a request that a person describes.
package probe

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/textfile"
)

// Request is a request in the terms of curl.
type Request struct {
	Method string
	// Target is a URL, or a path with its query.
	Target string
	// Headers are lines of "Name: value".
	Headers []string
	// Body is the text, or @ and the name of a file.
	Body string
	// BodyIsText takes a leading @ as text, for a request from someone who may not read files.
	BodyIsText bool
	// CertFile holds the client's certificate, and after it any intermediates. XFCC stands in its place.
	CertFile, XFCC string
	// Certificates stand for a CertFile that is already read.
	Certificates []*x509.Certificate
	// Service, Source and Destination are what Envoy adds: the context extension and the two principals.
	Service, Source, Destination string
	// SourceAddress is the IP address that connects to Envoy.
	SourceAddress string
}

// Build returns the check. A request that names no host goes to the
// configuration's only service, if it has just one.
func (r Request) Build(settings *config.Config) (*extauthz.Request, error) {
	check := &extauthz.Request{Method: strings.ToUpper(r.Method), SourcePrincipal: r.Source, SourceAddress: r.SourceAddress, DestinationPrincipal: r.Destination}
	_, err := netip.ParseAddr(r.SourceAddress)
	if err != nil && r.SourceAddress != "" {
		return nil, fmt.Errorf("the source address is %q; write an IP address, such as 10.0.0.1", r.SourceAddress)
	}
	if check.Host, check.Path, err = splitTarget(r.Target); err != nil {
		return nil, err
	}
	streamed := false
	for _, line := range r.Headers {
		name, value, ok := strings.Cut(line, ":")
		if name = strings.ToLower(strings.TrimSpace(name)); !ok || !httpguts.ValidHeaderFieldName(name) {
			return nil, fmt.Errorf("a header is written 'Name: value', but one starts %.20q", line)
		}
		if name == "host" {
			check.Host = strings.TrimSpace(value)
		} else if !slices.Contains(sanitized, name) {
			check.Headers = append(check.Headers, extauthz.Header{Name: name, Value: strings.TrimSpace(value)})
		}
		streamed = streamed || name == "transfer-encoding"
	}
	check.Host = withoutTrailingDot(check.Host)
	if err := r.addCertificate(check); err != nil {
		return nil, err
	}
	if err := r.addBody(check, streamed); err != nil {
		return nil, err
	}
	if r.Service == "" && check.Host == "" && r.Destination == "" && len(settings.Services) == 1 {
		r.Service = settings.Services[0].Name
	}
	if r.Service != "" {
		check.ContextExtensions = map[string]string{"service": r.Service}
	}
	scheme := "https"
	if strings.HasPrefix(strings.ToLower(r.Target), "http://") {
		scheme = "http"
	}
	addEnvoyParts(check, scheme)
	return check, nil
}

// splitTarget leaves the path exactly as written, which a URL parser would not.
func splitTarget(target string) (host, path string, err error) {
	if strings.HasPrefix(target, "/") {
		return "", target, nil
	}
	scheme, rest, _ := strings.Cut(target, "://")
	if !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") {
		return "", "", fmt.Errorf("%q is neither a URL nor a path; write https://HOST/PATH or /PATH", target)
	}
	end := strings.IndexAny(rest+"/", "/?")
	return rest[:end], "/" + strings.TrimPrefix(rest[end:], "/"), nil
}

func (r Request) addCertificate(check *extauthz.Request) (err error) {
	chain := r.Certificates
	if r.CertFile != "" {
		if chain, err = textfile.Certificates(r.CertFile); err != nil {
			return err
		}
	}
	if len(chain) > 0 {
		encoded := make([]string, len(chain))
		for i, certificate := range chain {
			encoded[i] = url.PathEscape(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})))
		}
		r.XFCC = fmt.Sprintf(`Hash=%x;Cert="%s";Chain="%s"`, sha256.Sum256(chain[0].Raw), encoded[0], strings.Join(encoded, ""))
		check.SourcePrincipal = cmp.Or(r.Source, principalOf(r.XFCC))
	}
	if r.XFCC != "" {
		check.Headers = append(check.Headers, extauthz.Header{Name: xfccHeader, Value: r.XFCC})
	}
	return nil
}

// addBody sends it as an Envoy with with_request_body does.
func (r Request) addBody(check *extauthz.Request, streamed bool) (err error) {
	if r.Body == "" && !slices.Contains([]string{"POST", "PUT", "PATCH"}, check.Method) {
		return nil
	}
	check.Body = []byte(r.Body)
	if path, fromFile := strings.CutPrefix(r.Body, "@"); fromFile && !r.BodyIsText {
		if check.Body, err = textfile.ReadRaw(path); err != nil {
			return err
		}
	}
	add := func(name, value string, wanted bool) {
		if wanted && check.Header(name) == "" {
			check.Headers = append(check.Headers, extauthz.Header{Name: name, Value: value})
		}
	}
	add("content-length", strconv.Itoa(len(check.Body)), !streamed)
	add("content-type", "application/json", r.Body != "")
	add("x-envoy-auth-partial-body", "false", streamed || len(check.Body) > 0)
	return nil
}
