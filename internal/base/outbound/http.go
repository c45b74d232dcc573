// Package outbound makes keyway's HTTP calls, and bounds how long a check waits.
package outbound

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"
)

const idleConnections = 32

// NewClient returns a client that follows no redirect, which could lead to plain
// HTTP or carry a token to wherever it points.
func NewClient(settings *tls.Config) *http.Client {
	return &http.Client{
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: settings, MaxIdleConnsPerHost: idleConnections, IdleConnTimeout: time.Minute,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// SameTLS reports whether two clients' settings trust the same CAs and present the same certificates.
func SameTLS(a, b *tls.Config) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.InsecureSkipVerify == b.InsecureSkipVerify && a.ServerName == b.ServerName && a.RootCAs.Equal(b.RootCAs) &&
		slices.EqualFunc(a.Certificates, b.Certificates, func(a, b tls.Certificate) bool { return slices.EqualFunc(a.Certificate, b.Certificate, bytes.Equal) })
}

// Fetch returns the body of a 200, up to limit bytes. Its errors quote no body, which could hold a token.
func Fetch(client *http.Client, request *http.Request, limit int) ([]byte, error) {
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, int64(limit)+1))
	switch address := request.URL.Redacted(); {
	case err != nil:
		return nil, fmt.Errorf("read the answer of %s: %w", address, err)
	case response.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("%s answered %d %s", address, response.StatusCode, http.StatusText(response.StatusCode))
	case len(body) > limit:
		return nil, fmt.Errorf("the answer of %s is over %d bytes", address, limit)
	}
	return body, nil
}
