package token

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/tokenbind"
)

// loadSigners returns the signing key first. A key folder may be empty: only a server fills it.
func loadSigners(settings *config.API) ([]*tokenbind.Signer, error) {
	files := config.Strings(settings.SigningKeyFiles)
	if folder := keyFolder(settings.KeyFolder); folder != "" {
		numbers, err := folder.list()
		if err != nil {
			return nil, err
		}
		for _, number := range numbers {
			files = append(files, folder.file(number))
		}
	}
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
	folder := keyFolder(settings.API.KeyFolder)
	numbers, err := folder.list()
	if err != nil || len(numbers) > 0 {
		return err
	}
	// Of two servers that start at once, the second uses the key of the first.
	if err := folder.add(1); err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("make a signing key: %w; make state_dir writable, or set api.signing_key_files", err)
	}
	return nil
}

// retirementMargin covers the time that a server may take to notice a new key.
const retirementMargin = time.Hour

// RotateKey adds a new signing key to the key folder, and deletes the keys
// whose tokens have all expired. It returns the files added and removed.
func RotateKey(settings *config.API, now time.Time) (added string, removed []string, err error) {
	folder := keyFolder(settings.KeyFolder)
	if settings.JWKSFile != "" {
		return "", nil, errors.New("this server has only api.jwks_file; rotate the keys of the servers that have listen.api, and then renew that file")
	}
	if folder == "" {
		return "", nil, errors.New("the keys come from api.signing_key_files, so rotate them there: " +
			"add the new key last, move it first once every server has it, and remove the old one after token_lifetime")
	}
	numbers, err := folder.list()
	if err != nil {
		return "", nil, err
	}
	next := 1
	if len(numbers) > 0 {
		next = numbers[0] + 1
	}
	if err := folder.add(next); err != nil {
		return "", nil, err
	}
	added = folder.file(next)
	for i := len(numbers) - 1; i > 0; i-- {
		// A key stopped signing when its successor was made.
		successor, err := os.Stat(folder.file(numbers[i-1]))
		if err != nil || now.Sub(successor.ModTime()) < settings.TokenLifetime.Duration+retirementMargin {
			return added, removed, err
		}
		if err := os.Remove(folder.file(numbers[i])); err != nil {
			return added, removed, err
		}
		removed = append(removed, folder.file(numbers[i]))
	}
	return added, removed, nil
}

// keyFolder holds keys named 1.pem, 2.pem and so on. The highest signs.
type keyFolder string

func (f keyFolder) file(number int) string {
	return filepath.Join(string(f), strconv.Itoa(number)+".pem")
}

// list returns the keys' numbers, highest first.
func (f keyFolder) list() ([]int, error) {
	entries, err := os.ReadDir(string(f))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("read the signing keys: %w", err)
	}
	var numbers []int
	for _, entry := range entries {
		if number, err := strconv.Atoi(strings.TrimSuffix(entry.Name(), ".pem")); err == nil && entry.Name() == filepath.Base(f.file(number)) {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	slices.Reverse(numbers)
	return numbers, nil
}

// add writes a new key whole or not at all, for its owner alone, and never over another.
func (f keyFolder) add(number int) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(string(f), 0o700); err != nil {
		return err
	}
	draft, err := os.CreateTemp(string(f), ".draft-*")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	if err := errors.Join(pem.Encode(draft, &pem.Block{Type: "PRIVATE KEY", Bytes: der}), draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return os.Link(draft.Name(), f.file(number))
}
