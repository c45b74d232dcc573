package signed

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/base/outbound"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/internal/keystone"
)

// maxAnswerBytes leaves room for some 200,000 revoked tokens.
const maxAnswerBytes = 32 << 20

// LoadKey reads a signing certificate, with any intermediates, and its private key.
func LoadKey(certFile, keyFile config.Path) (cms.Key, error) {
	chain, private, err := config.ReadKeyPair(certFile, keyFile)
	return cms.Key{Chain: chain, Private: private}, err
}

// openKeyring reads the files, and returns the signing certificates in them.
func (v *Verifier) openKeyring(client fetcher) ([]*x509.Certificate, error) {
	settings := v.settings
	cas, caErr := readCertificates(settings.CAFiles)
	signers, signerErr := readCertificates(settings.SignerFiles)
	if err := errors.Join(caErr, signerErr); err != nil {
		return nil, err
	}
	if settings.CAURL == "" && settings.SignersURL == "" {
		v.keyring = fixedFeed(v.newKeyring(cas, signers))
		return signers, nil
	}
	cache := settings.CacheTime.Duration
	v.keyring = newFeed("the signing certificates", cache, cache+settings.MaxAge.Duration, func(ctx context.Context, previous *keyring) (*keyring, error) {
		allCAs, caErr := client.addCertificates(ctx, cas, settings.CAURL)
		allSigners, signerErr := client.addCertificates(ctx, signers, settings.SignersURL)
		if err := errors.Join(caErr, signerErr); err != nil {
			return nil, err
		}
		if equal := (*x509.Certificate).Equal; previous != nil && slices.EqualFunc(previous.cas, allCAs, equal) && slices.EqualFunc(previous.signers, allSigners, equal) {
			return previous, nil
		}
		return v.newKeyring(allCAs, allSigners), nil
	})
	return signers, nil
}

func readCertificates(files []config.Path) ([]*x509.Certificate, error) {
	var all []*x509.Certificate
	var errs []error
	for _, file := range files {
		certificates, err := textfile.Certificates(string(file))
		all, errs = append(all, certificates...), append(errs, err)
	}
	return all, errors.Join(errs...)
}

func (v *Verifier) openRevocations(client fetcher) error {
	source := v.settings.Revocations
	if source == nil {
		v.revocations = fixedFeed(&revocationList{})
		return nil
	}
	name, read, err := listReader(source, client)
	if err != nil {
		return err
	}
	v.revocations = newFeed("the revocation list", source.PollInterval.Duration, v.settings.MaxAge.Duration,
		func(ctx context.Context, previous *revocationList) (*revocationList, error) {
			raw, err := read(ctx)
			if err != nil {
				return nil, err
			}
			return v.parseRevocations(ctx, name, raw, previous)
		})
	// A mistake in a file is found now, unless judging it could take a fetch.
	if source.File != "" && v.keyring.read == nil {
		_, err = v.revocations.refresh(context.Background(), time.Now(), 0)
	} else if source.File != "" {
		_, err = read(context.Background())
	}
	return err
}

func listReader(source *config.Revocations, client fetcher) (name string, read func(context.Context) ([]byte, error), err error) {
	switch {
	case source.File != "":
		return string(source.File), func(context.Context) ([]byte, error) { return textfile.ReadRaw(string(source.File)) }, nil
	case source.URL != "":
		authToken, err := source.AuthToken.Reveal()
		return source.URL, func(ctx context.Context) ([]byte, error) { return client.get(ctx, source.URL, authToken) }, err
	}
	server, err := keystone.Connect(*source.Keystone)
	if err != nil {
		return "", nil, err
	}
	const path = "auth/tokens/OS-PKI/revoked"
	return server.URL() + "/" + path, func(ctx context.Context) ([]byte, error) {
		var raw json.RawMessage
		err := server.Get(ctx, path, nil, &raw)
		return raw, err
	}, nil
}

type fetcher struct{ client *http.Client }

func newClient(settings config.ClientTLS) (fetcher, error) {
	tls, err := settings.Load()
	return fetcher{outbound.NewClient(tls)}, err
}

// addCertificates returns those given followed by those at an address, if there is one.
func (f fetcher) addCertificates(ctx context.Context, given []*x509.Certificate, address string) ([]*x509.Certificate, error) {
	if address == "" {
		return given, nil
	}
	body, err := f.get(ctx, address, "")
	if err != nil {
		return nil, err
	}
	fetched, err := textfile.ParseCertificates(address, body)
	return slices.Concat(given, fetched), err
}

func (f fetcher) get(ctx context.Context, address, authToken string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	if authToken != "" {
		request.Header.Set("X-Auth-Token", authToken)
	}
	return outbound.Fetch(f.client, request, maxAnswerBytes)
}
