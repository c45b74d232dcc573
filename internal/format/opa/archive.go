package opa

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
)

// maxUnpacked bounds what an archive may expand to.
const maxUnpacked = 256 << 20

// File is a file of an archive.
type File struct {
	// Path is clean, and has no leading slash.
	Path    string
	Content []byte
}

func (f File) steps() []string { return strings.Split(f.Path, "/") }

func (f File) isHidden() bool { return slices.ContainsFunc(f.steps(), isHidden) }

// isSource reports whether the file is a module or a data file.
func (f File) isSource() bool { return inBundle(path.Base(f.Path)) && !f.isHidden() }

func cleanPath(name string) string { return path.Clean("/" + name)[1:] }

// unpack returns the regular files of a .tar.gz. It refuses a link in the place of a file that is needed.
func unpack(location string, raw []byte, needed func(File) bool) ([]File, error) {
	unreadable := func(err error) error { return fmt.Errorf("%s: not a whole .tar.gz bundle: %w", location, err) }
	unzipped, err := gzip.NewReader(bytes.NewReader(raw))
	if err != nil {
		return nil, unreadable(err)
	}
	// A first pass keeps nothing, so that a bomb costs no memory. Reading to the end verifies the checksum.
	size, err := io.Copy(io.Discard, io.LimitReader(unzipped, maxUnpacked+1))
	if err == nil {
		err = unzipped.Reset(bytes.NewReader(raw))
	}
	if err != nil {
		return nil, unreadable(err)
	}
	var files []File
	for archive, content := tar.NewReader(unzipped), int64(0); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return files, nil
		} else if err != nil && !errors.Is(err, tar.ErrInsecurePath) { // Nothing is written to disk.
			return nil, unreadable(err)
		}
		// A sparse file is larger than its bytes in the archive.
		if content += min(header.Size, maxUnpacked+1); max(size, content) > maxUnpacked {
			return nil, fmt.Errorf("%s: the bundle unpacks to more than the limit of %d MiB", location, maxUnpacked>>20)
		}
		switch file := (File{Path: cleanPath(header.Name)}); {
		case header.Typeflag == tar.TypeReg:
			if file.Content, err = io.ReadAll(archive); err != nil {
				return nil, unreadable(err)
			}
			files = append(files, file)
		case header.Typeflag != tar.TypeDir && needed(file):
			return nil, fmt.Errorf("%s/%s: it is a link; pack the file itself", location, file.Path)
		}
	}
}

func (s *Sources) addArchive(location string, raw []byte) (count int, err error) {
	files, err := unpack(location, raw, File.isSource)
	errs := []error{err}
	for _, file := range files {
		if steps := file.steps(); file.isSource() {
			count, errs = count+1, append(errs, s.addFile(location+"/"+file.Path, steps[:len(steps)-1], file.Content))
		}
	}
	return count, errors.Join(errs...)
}
