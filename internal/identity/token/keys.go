package token

import (
	"errors"
	"fmt"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/internal/identity/keyfolder"
	"github.com/keyway/keyway/tokenbind"
)

// loadSigners returns the signing key first. A key folder may be empty: only a server fills it.
func loadSigners(settings *config.API) ([]*tokenbind.Signer, error) {
	files, err := keyfolder.Folder(settings.KeyFolder).Files()
	if err != nil {
		return nil, err
	}
	files = append(config.Strings(settings.SigningKeyFiles), files...)
	var signers []*tokenbind.Signer
	var errs []error
	for _, file := range files {
		key, err := textfile.PrivateKey(file)
		if err != nil {
			errs = append(errs, err)
			continue
		}
		signer, err := tokenbind.NewSigner(key)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s cannot sign tokens: %w", file, err))
		}
		signers = append(signers, signer)
	}
	return signers, errors.Join(errs...)
}

func loadKeySet(file string) (*tokenbind.KeySet, error) {
	text, err := textfile.Read(file)
	if err != nil {
		return nil, err
	}
	keys, err := tokenbind.ParseKeySet(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; save /.well-known/jwks.json of a server that has listen.api", file, err)
	}
	return keys, nil
}

// EnsureKey makes the first signing key of a server that issues tokens, unless the configuration names its own.
func EnsureKey(settings *config.Config) error {
	if settings.Listen.API == "" || settings.API.KeyFolder == "" {
		return nil
	}
	if err := keyfolder.Folder(settings.API.KeyFolder).Ensure(); err != nil {
		return fmt.Errorf("make a signing key: %w; make state_dir writable, or set api.signing_key_files", err)
	}
	return nil
}

// RotateKey adds a new signing key to the key folder, and deletes the keys
// whose tokens have all expired. It returns the files added and removed.
func RotateKey(settings *config.API, now time.Time) (added string, removed []string, err error) {
	folder := keyfolder.Folder(settings.KeyFolder)
	if settings.JWKSFile != "" {
		return "", nil, errors.New("this server has only api.jwks_file; rotate the keys of the servers that have listen.api, and then renew that file")
	}
	if folder == "" {
		return "", nil, errors.New("the keys come from api.signing_key_files, so rotate them there: " +
			"add the new key last, move it first once every server has it, and remove the old one after token_lifetime")
	}
	return folder.Rotate(settings.TokenLifetime.Duration, now)
}
