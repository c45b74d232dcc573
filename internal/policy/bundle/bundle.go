// Package bundle brings OPA bundles from where they are published: it fetches
// them, follows their changes, and keeps the last good one on disk.
package bundle

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/textfile"
)

// Open returns a bundle with its signature checked. One without a revision gets its digest for one.
func Open(settings config.Bundle) (opened *opa.Bundle, warnings []string, err error) {
	signers := opa.Signers{Scope: settings.SignatureScope}
	if settings.PublicKeyFile != "" {
		if signers.Keys, err = textfile.PublicKeys(string(settings.PublicKeyFile)); err != nil {
			return nil, nil, err
		}
	}
	archive := settings.Archive
	switch {
	case settings.File != "":
		archive, err = textfile.ReadRaw(string(settings.File))
	case archive == nil:
		var fetched download
		fetched, err = fetch(context.Background(), settings, "", loadTimeout)
		archive = fetched.archive
		if kept, at := readKept(settings); err != nil && kept != nil {
			warnings = append(warnings, fmt.Sprintf("%v; this is the copy that a server last confirmed at %s", err, at.UTC().Format(time.RFC3339)))
			archive, err = kept, nil
		}
	}
	if err != nil {
		return nil, nil, err
	}
	if opened, err = opa.ReadBundle(settings.Name(), archive, signers); err != nil {
		return nil, nil, err
	}
	if opened.Signed && len(signers.Keys) == 0 {
		warnings = append(warnings, settings.Name()+" is signed, but nothing checks that; set public_key_file")
	}
	if opened.Revision == "" {
		digest := sha256.Sum256(archive)
		opened.Revision = fmt.Sprintf("sha256:%x", digest[:6])
	}
	return opened, warnings, nil
}

// readKept returns the last good archive, or nil, and when it was last known to be the latest.
func readKept(settings config.Bundle) ([]byte, time.Time) {
	info, statErr := os.Stat(string(settings.KeptFile))
	archive, err := textfile.ReadRaw(string(settings.KeptFile))
	if statErr != nil || err != nil {
		return nil, time.Time{}
	}
	return archive, info.ModTime()
}

// keep replaces the kept archive in one step, so that a crash leaves the old or the new.
func keep(settings config.Bundle, archive []byte) error {
	folder := filepath.Dir(string(settings.KeptFile))
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	draft, err := os.CreateTemp(folder, ".draft")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	_, err = draft.Write(archive)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), string(settings.KeptFile))
}
