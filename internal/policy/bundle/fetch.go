package bundle

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/base/outbound"
	"github.com/keyway/keyway/internal/config"
)

const (
	// maxArchive bounds a download.
	maxArchive = 64 << 20
	// A start or a reload waits for a bundle less long than a poll does.
	loadTimeout  = 15 * time.Second
	pollTimeout  = 2 * time.Minute
	maxRedirects = 5
)

var errTooLarge = fmt.Errorf("it is larger than the limit of %d MiB", maxArchive>>20)

// download is the answer of a server or registry.
type download struct {
	// archive is nil if the version is the one that was already known.
	archive []byte
	// version is an ETag or a manifest's digest, or "".
	version string
}

// credentials are read for each fetch, so that they can be rotated.
type credentials struct{ token, username, password string }

// queries may hold a signature that grants access, as in the address of a bucket.
var queries = regexp.MustCompile(`\?[^\s"]+`)

func fetch(ctx context.Context, settings config.Bundle, known string, timeout time.Duration) (download, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	tls, tlsErr := settings.TLS.Load()
	token, tokenErr := settings.Token.Reveal()
	password, passwordErr := settings.Password.Reveal()
	if err := errors.Join(tlsErr, tokenErr, passwordErr); err != nil {
		return download{}, fmt.Errorf("%s: %w", settings.Name(), err)
	}
	client := outbound.NewClient(tls)
	defer client.CloseIdleConnections()
	client.CheckRedirect = followSafely
	get := fromServer
	if strings.HasPrefix(strings.ToLower(settings.URL), "oci:") {
		get = fromRegistry
	}
	fetched, err := get(ctx, client, settings.URL, credentials{token, settings.Username, password}, known)
	if failure, isHTTP := errors.AsType[*url.Error](err); isHTTP {
		err = failure.Err
	} else if err == nil && fetched.archive != nil && len(fetched.archive) == 0 {
		err = errors.New("it is empty")
	}
	if err != nil {
		return download{}, fmt.Errorf("%s cannot be fetched: %s", settings.Name(), queries.ReplaceAllString(err.Error(), ""))
	}
	return fetched, nil
}

// followSafely follows redirects, since registries keep archives in buckets, but
// neither down to plain HTTP nor with credentials to another server.
func followSafely(next *http.Request, via []*http.Request) error {
	first := via[0].URL
	if len(via) > maxRedirects {
		return errors.New("it redirects too often")
	}
	if next.URL.Scheme != "https" && (first.Scheme == "https" || config.IsPrivateURL(first.String()) && !config.IsPrivateURL(next.URL.String())) {
		return errors.New("it redirects to plain HTTP")
	}
	next.Header.Del("Referer")
	if next.URL.Host != first.Host {
		next.Header.Del("Authorization")
	}
	return nil
}

func fromServer(ctx context.Context, client *http.Client, address string, login credentials, known string) (download, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return download{}, err
	}
	// Otherwise Go would unzip an archive that is served with Content-Encoding: gzip.
	request.Header.Set("Accept-Encoding", "identity")
	if known != "" {
		request.Header.Set("If-None-Match", known)
	}
	if login.token != "" {
		request.Header.Set("Authorization", "Bearer "+login.token)
	} else if login.username != "" {
		request.SetBasicAuth(login.username, login.password)
	}
	response, err := client.Do(request)
	if err != nil {
		return download{}, err
	}
	defer response.Body.Close()
	switch {
	case response.StatusCode == http.StatusNotModified && known != "":
		return download{version: known}, nil
	case response.StatusCode != http.StatusOK:
		return download{}, fmt.Errorf("the server answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	case response.ContentLength > maxArchive:
		return download{}, errTooLarge
	}
	archive, err := io.ReadAll(io.LimitReader(response.Body, maxArchive+1))
	if err != nil {
		return download{}, err
	} else if len(archive) > maxArchive {
		return download{}, errTooLarge
	}
	return download{archive: archive, version: response.Header.Get("ETag")}, nil
}
