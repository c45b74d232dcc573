package assertion

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"fmt"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/internal/identity/keyfolder"
)

// EnsureKey makes the first key, unless settings is nil or names its own.
func EnsureKey(settings *config.Assertions) error {
	if settings == nil || settings.KeyFolder == "" {
		return nil
	}
	if err := keyfolder.Folder(settings.KeyFolder).Ensure(); err != nil {
		return fmt.Errorf("make a key for assertions: %w; make state_dir writable, or set assertions.signing_key_files", err)
	}
	return nil
}

// RotateKey adds a new signing key to the key folder, and deletes the keys
// whose assertions have all expired. It returns the files added and removed.
func RotateKey(settings *config.Assertions, now time.Time) (added string, removed []string, err error) {
	if settings.KeyFolder == "" {
		return "", nil, errors.New("the keys come from assertions.signing_key_files, so rotate them there: " +
			"add the new key last, move it first once every server and backend has it, and remove the old one five minutes later")
	}
	return keyfolder.Folder(settings.KeyFolder).Rotate(settings.Lifetime.Duration, now)
}

// loadKeys returns the signing key first. A key folder may be empty until a server fills it.
func loadKeys(settings *config.Assertions, tokenKeyFiles []config.Path) ([]*ecdsa.PrivateKey, error) {
	files, err := keyfolder.Folder(settings.KeyFolder).Files()
	errs := []error{err}
	var keys []*ecdsa.PrivateKey
	for _, file := range append(config.Strings(settings.SigningKeyFiles), files...) {
		read, err := textfile.PrivateKey(file)
		key, isECDSA := read.(*ecdsa.PrivateKey)
		switch {
		case err != nil:
			errs = append(errs, err)
		case !isECDSA || key.Curve != elliptic.P256():
			errs = append(errs, fmt.Errorf("%s cannot sign assertions, which are ES256; make a key with `openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256`", file))
		case isAmong(key, tokenKeyFiles):
			errs = append(errs, fmt.Errorf("%s holds a key of api.signing_key_files; give assertions a key of their own, so that no backend takes one for a token", file))
		default:
			keys = append(keys, key)
		}
	}
	return keys, errors.Join(errs...)
}

// isAmong passes over a file that cannot be read, which its own section reports.
func isAmong(key *ecdsa.PrivateKey, files []config.Path) bool {
	for _, file := range files {
		if other, err := textfile.PrivateKey(string(file)); err == nil && key.Equal(other) {
			return true
		}
	}
	return false
}
