package harness

import (
	"cmp"
	"crypto/tls"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/keyway/keyway/internal/base/devca"
)

// Request is an HTTP request. The zero value is an anonymous GET of /.
type Request struct {
	// As is the client's certificate.
	As           *devca.KeyPair
	Method, Host string
	// Path, with its query, is sent as written.
	Path string
	// Headers are "Name: value" lines, sent in the spelling given.
	Headers []string
	Body    string
	// Chunked sends the body without its length.
	Chunked bool
}

// Response is what a client got, and what the backend saw.
type Response struct {
	// Status is 0 if no answer came, as after a refused handshake; Err says why.
	Status int
	Err    error
	Header http.Header
	Body   string
	// Upstream is the request's headers at the echo Backend, nil if it did not get there.
	Upstream     http.Header
	UpstreamPath string
	// Reason is keyway's reason code. Only Keyway.Ask and Envoy.Traced fill it in.
	Reason string
}

// TLS returns a client configuration that trusts the Lab's CA and presents
// as, if set, whichever CAs the server asks for.
func (l *Lab) TLS(as *devca.KeyPair) *tls.Config {
	config := &tls.Config{RootCAs: devca.Pool(l.CA)}
	if as != nil {
		certificate := as.TLS()
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil }
	}
	return config
}

// Send makes a request to a TLS server of the Lab, on a new connection.
func (l *Lab) Send(address string, r Request) Response {
	return send(address, r, l.TLS(r.As))
}

// send uses plain HTTP if tlsConfig is nil.
func send(address string, r Request, tlsConfig *tls.Config) Response {
	target := &url.URL{Scheme: "https", Host: address}
	if tlsConfig == nil {
		target.Scheme = "http"
	}
	request, err := http.NewRequest(cmp.Or(r.Method, http.MethodGet), target.String(), strings.NewReader(r.Body))
	if err != nil {
		return Response{Err: err}
	}
	request.Host, request.Header = r.Host, r.header()
	if r.Chunked {
		request.ContentLength = -1
	}
	path, query, _ := strings.Cut(cmp.Or(r.Path, "/"), "?")
	request.URL.Opaque, request.URL.RawQuery = path, query
	if strings.HasPrefix(path, "//") { // net/url would read an opaque one as a host
		request.URL.Opaque, request.URL.RawPath = "", path
		if request.URL.Path, err = url.PathUnescape(path); err != nil {
			return Response{Err: err}
		}
	}
	client := http.Client{
		Timeout:       Patience,
		Transport:     &http.Transport{TLSClientConfig: tlsConfig, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return receive(client.Do(request))
}

func receive(answer *http.Response, err error) Response {
	if err != nil {
		return Response{Err: err}
	}
	defer answer.Body.Close()
	body, err := io.ReadAll(answer.Body)
	response := Response{Status: answer.StatusCode, Header: answer.Header, Body: string(body), Err: err}
	var seen echo
	if answer.Header.Get(echoHeader) != "" && json.Unmarshal(body, &seen) == nil {
		response.Upstream, response.UpstreamPath = seen.Headers, seen.Path
	}
	return response
}

func (r Request) header() http.Header {
	header := http.Header{}
	for _, line := range r.Headers {
		name, value, _ := strings.Cut(line, ":")
		header[name] = append(header[name], strings.TrimSpace(value))
	}
	return header
}
