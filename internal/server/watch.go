package server

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// Files are polled, not watched with inotify, which loses track of a file at an
// editor's rename or a Kubernetes symlink swap and sees nothing on some mounts.
// A change is acted on once it has held still for settleTime, so that a file is
// not read while it is being written.
const (
	pollInterval = 200 * time.Millisecond
	settleTime   = 500 * time.Millisecond
	// maxWatchedFiles bounds the walk of a folder.
	maxWatchedFiles = 10_000
)

// stamp stands for the content of a set of files and folders.
type stamp map[string]fs.FileInfo

// takeStamp follows links, so a swap of one shows as a different file.
func takeStamp(paths []string) stamp {
	s := stamp{}
	for _, path := range paths {
		s.add(path)
	}
	return s
}

func (s stamp) add(path string) {
	info, err := os.Stat(path)
	if err != nil || len(s) >= maxWatchedFiles {
		return
	}
	if !info.IsDir() {
		s[path] = info
		return
	}
	entries, _ := os.ReadDir(path) // An unreadable folder looks empty here; loading it gives the error.
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), ".") {
			s.add(filepath.Join(path, entry.Name()))
		}
	}
}

func (s stamp) equal(other stamp) bool {
	for path, a := range s {
		if b, ok := other[path]; !ok || !sameVersion(a, b) {
			return false
		}
	}
	return len(s) == len(other)
}

func sameVersion(a, b fs.FileInfo) bool {
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && a.Mode() == b.Mode()
}

// emptied returns an error if a file that had content now has none. That is how
// a file looks when its writer has opened it and not yet written, and an empty
// policy file would bring back every default that it overrode.
func (s stamp) emptied(before stamp) error {
	for path, info := range s {
		if was, ok := before[path]; ok && was.Size() > 0 && info.Size() == 0 {
			return fmt.Errorf("%s: the file is now empty, as if half written; if that is meant, put a comment in it or send SIGHUP", path)
		}
	}
	return nil
}

// watcher says when a set of files has changed and then held still.
type watcher struct {
	paths []string
	// handled is the files as last acted on, with or without success.
	handled stamp
	seen    stamp
	seenAt  time.Time
}

func newWatcher(paths []string) *watcher {
	now := takeStamp(paths)
	return &watcher{paths: paths, handled: now, seen: now}
}

// poll reports whether the files differ from those handled, and whether they have settled.
func (w *watcher) poll(now time.Time) (changed, settled bool) {
	if latest := takeStamp(w.paths); !latest.equal(w.seen) {
		w.seen, w.seenAt = latest, now
	}
	return !w.seen.equal(w.handled), now.Sub(w.seenAt) >= settleTime
}

// follow turns to the files that are about to be read.
func (w *watcher) follow(paths []string) {
	if !slices.Equal(paths, w.paths) {
		*w = *newWatcher(paths)
	}
}

// unchanged reports whether the files are still as they were when last handled.
func (w *watcher) unchanged() bool { return takeStamp(w.paths).equal(w.handled) }
