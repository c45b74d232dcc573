// Package keyfolder keeps the signing keys that keyway makes for itself.
package keyfolder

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
)

// Folder holds P-256 keys named 1.pem, 2.pem and so on. The highest signs.
// A folder that does not exist, or is "", has none.
type Folder string

// Files lists the keys, the signing key first.
func (f Folder) Files() ([]string, error) {
	numbers, err := f.list()
	var files []string
	for _, number := range numbers {
		files = append(files, f.file(number))
	}
	return files, err
}

// Ensure makes the first key, if there is none.
func (f Folder) Ensure() error {
	numbers, err := f.list()
	if err != nil || len(numbers) > 0 {
		return err
	}
	// Of two servers that start at once, the second uses the key of the first.
	if err := f.add(1); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// retirementMargin covers the time that a server may take to notice a new key.
const retirementMargin = time.Hour

// Rotate adds a new signing key, and deletes the keys whose signatures, which
// last for lifetime, have all expired. It returns the files added and removed.
func (f Folder) Rotate(lifetime time.Duration, now time.Time) (added string, removed []string, err error) {
	numbers, err := f.list()
	if err != nil {
		return "", nil, err
	}
	next := 1
	if len(numbers) > 0 {
		next = numbers[0] + 1
	}
	if err := f.add(next); err != nil {
		return "", nil, err
	}
	added = f.file(next)
	for i := len(numbers) - 1; i > 0; i-- {
		// A key stopped signing when its successor was made.
		successor, err := os.Stat(f.file(numbers[i-1]))
		if err != nil || now.Sub(successor.ModTime()) < lifetime+retirementMargin {
			return added, removed, err
		}
		if err := os.Remove(f.file(numbers[i])); err != nil {
			return added, removed, err
		}
		removed = append(removed, f.file(numbers[i]))
	}
	return added, removed, nil
}

func (f Folder) file(number int) string {
	return filepath.Join(string(f), strconv.Itoa(number)+".pem")
}

// list returns the keys' numbers, highest first.
func (f Folder) list() ([]int, error) {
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
func (f Folder) add(number int) error {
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
