package bundle

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"

	oci "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/content"
	"oras.land/oras-go/v2/registry/remote"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/keyway/keyway/internal/config"
)

// maxManifests bounds the search through an index.
const maxManifests = 16

func fromRegistry(ctx context.Context, client *http.Client, address string, login credentials, known string) (download, error) {
	repository, err := remote.NewRepository(address[len("oci://"):])
	if err != nil {
		return download{}, err
	}
	host, reference := repository.Reference.Host(), repository.Reference.ReferenceOrDefault()
	repository.Client = &auth.Client{Client: client, Cache: auth.NewCache(), Credential: auth.StaticCredential(host,
		auth.Credential{Username: login.username, Password: login.password, AccessToken: login.token})}
	manifest, err := repository.Resolve(ctx, reference)
	if errors.Is(err, http.ErrSchemeMismatch) && config.IsPrivateURL("http://"+host) {
		repository.PlainHTTP = true
		manifest, err = repository.Resolve(ctx, reference)
	}
	if err != nil || manifest.Digest.String() == known {
		return download{version: known}, err
	}
	layer, err := findLayer(ctx, repository, manifest)
	if err != nil {
		return download{}, err
	}
	archive, err := pull(ctx, repository, layer)
	return download{archive: archive, version: manifest.Digest.String()}, err
}

// pull checks what it returns against the digest.
func pull(ctx context.Context, repository *remote.Repository, what oci.Descriptor) ([]byte, error) {
	if what.Size > maxArchive {
		return nil, errTooLarge
	}
	return content.FetchAll(ctx, repository, what)
}

// findLayer returns the first gzipped layer, as OPA does, or else the only layer.
func findLayer(ctx context.Context, repository *remote.Repository, top oci.Descriptor) (oci.Descriptor, error) {
	for pending, i := []oci.Descriptor{top}, 0; i < min(len(pending), maxManifests); i++ {
		var manifest struct{ Layers, Manifests []oci.Descriptor }
		text, err := pull(ctx, repository, pending[i])
		if err == nil {
			err = json.Unmarshal(text, &manifest)
		}
		if err != nil {
			return oci.Descriptor{}, err
		}
		at := slices.IndexFunc(manifest.Layers, func(layer oci.Descriptor) bool { return strings.HasSuffix(layer.MediaType, "gzip") })
		if at >= 0 || i == 0 && len(manifest.Layers) == 1 {
			return manifest.Layers[max(at, 0)], nil
		}
		pending = append(pending, manifest.Manifests...)
	}
	return oci.Descriptor{}, errors.New("it has no layer of the type " + oci.MediaTypeImageLayerGzip)
}
