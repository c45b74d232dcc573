// Package textfile is the one reader of the files that people write: YAML, JSON
// and PEM, in whatever encoding their editor chose. Every error names the file
// and, where there is one, the line.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize is the largest file that is read. A directory of a million
// assignments takes about a third of it.
const MaxSize = 512 << 20

// Position is a place in a file. Line 0 stands for the file as a whole.
type Position struct {
	File string
	Line int
}

func (p Position) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// Errorf is fmt.Errorf with the position in front, if there is one.
func (p Position) Errorf(format string, args ...any) error {
	if p.File == "" {
		return fmt.Errorf(format, args...)
	}
	return fmt.Errorf("%s: %w", p, fmt.Errorf(format, args...))
}

// Read returns the text of a file as UTF-8 with LF line ends.
func Read(path string) ([]byte, error) {
	raw, err := ReadRaw(path)
	if err != nil {
		return nil, err
	}
	return Decode(path, raw)
}

// ReadRaw returns the bytes of a file as they are, up to MaxSize.
func ReadRaw(path string) ([]byte, error) {
	file, err := os.Open(path) // Reading the files that the operator names is the job.
	if err != nil {
		return nil, unreadable(path, err)
	}
	defer file.Close()
	var content bytes.Buffer
	if info, err := file.Stat(); err == nil && info.Size() <= MaxSize {
		content.Grow(int(info.Size()) + bytes.MinRead)
	} else if err == nil {
		return nil, tooLarge(path)
	}
	if _, err := content.ReadFrom(io.LimitReader(file, MaxSize+1)); err != nil {
		return nil, unreadable(path, err)
	}
	if content.Len() > MaxSize {
		return nil, tooLarge(path)
	}
	return content.Bytes(), nil
}

func tooLarge(path string) error {
	return fmt.Errorf("%s: the file is larger than the limit of %d MiB", path, MaxSize>>20)
}

func unreadable(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w", path, err)
}

// Decode turns raw bytes into UTF-8 with LF line ends and no byte-order mark.
// It refuses a legacy code page, since the bytes do not say which one it is.
func Decode(name string, raw []byte) ([]byte, error) {
	text := raw
	if wide := wideEncoding(raw); wide != nil {
		var err error
		if text, err = wide.NewDecoder().Bytes(raw); err != nil || bytes.ContainsRune(text, utf8.RuneError) {
			return nil, fmt.Errorf("%s: the file starts as UTF-16 or UTF-32 but is not valid as that; save it as UTF-8", name)
		}
	}
	text = bytes.TrimLeft(text, "\uFEFF")
	// The last is from files that were joined, and each had a mark.
	for _, lineEnd := range []string{"\r\r\n", "\r\n", "\r", "\n\uFEFF"} {
		if bytes.Contains(text, []byte(lineEnd)) { // Replacing copies even if there is none.
			text = bytes.ReplaceAll(text, []byte(lineEnd), []byte("\n"))
		}
	}
	text = bytes.TrimSuffix(text, []byte("\x1a")) // The end-of-file mark of `copy` on Windows.
	if at := bytes.IndexByte(text, 0); at >= 0 {
		return nil, positionOf(name, text, at).Errorf("the file holds a NUL byte, so it is not text or was not fully written")
	}
	if !utf8.Valid(text) {
		at := firstInvalid(text)
		return nil, positionOf(name, text, at).Errorf("byte 0x%02X is not UTF-8; save the file as UTF-8", text[at])
	}
	return text, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by the byte-order mark, and UTF-16
// without one by the zero bytes around its first ASCII characters.
func wideEncoding(raw []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	unmarked := func(zero int) bool { return len(raw) >= 4 && raw[zero] == 0 && raw[zero+2] == 0 && raw[1-zero] != 0 }
	switch {
	case starts("\xFF\xFE\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xFE\xFF"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xFF\xFE"), unmarked(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xFE\xFF"), unmarked(0):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

func firstInvalid(text []byte) int {
	for at := 0; ; {
		r, size := utf8.DecodeRune(text[at:])
		if r == utf8.RuneError && size <= 1 {
			return at
		}
		at += size
	}
}

func positionOf(name string, text []byte, offset int) Position {
	return Position{name, 1 + bytes.Count(text[:min(offset, len(text))], []byte("\n"))}
}
