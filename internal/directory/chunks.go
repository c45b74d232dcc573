package directory

import (
	"bytes"
	"encoding/json"
	"iter"
	"regexp"
	"slices"
)

// chunkSize is about how much of a file is parsed at a time. A parsed document
// takes twenty times the memory of its text, so a large file is cut between the
// items of its lists.
const chunkSize = 256 << 10

// chunk is a part of a file, completed so that it is a directory file itself.
type chunk struct {
	text []byte
	// lineOffset turns a line of the chunk into a line of the file.
	lineOffset int
	// whole is set if the chunk is the file.
	whole bool
}

func chunksOf(text []byte) iter.Seq[chunk] {
	if cuts := jsonCuts(text); cuts != nil {
		return cutAt(text, cuts)
	}
	return cutAt(text, yamlCuts(text))
}

// cut is a place between two list items.
type cut struct {
	// The one chunk stops at end and the next goes on from start.
	end, start int
	// closing completes the one, and opening the next.
	closing, opening []byte
}

func cutAt(text []byte, cuts []cut) iter.Seq[chunk] {
	return func(yield func(chunk) bool) {
		var last cut
		lines := 0
		for _, next := range append(cuts, cut{end: len(text), start: len(text)}) {
			completed := slices.Concat(last.opening, text[last.start:next.end], next.closing)
			if !yield(chunk{completed, lines - bytes.Count(last.opening, []byte("\n")), len(cuts) == 0}) {
				return
			}
			lines += bytes.Count(text[last.start:next.start], []byte("\n"))
			last = next
		}
	}
}

var (
	sectionLine = regexp.MustCompile(`^[a-z_]+: *(#.*)?\n$`)
	itemStart   = regexp.MustCompile(`^ *- `)
)

// yamlCuts goes by the look of the lines alone. Where that misleads, as inside a
// quoted scalar or before an alias, a chunk fails to parse.
func yamlCuts(text []byte) (cuts []cut) {
	var section, item []byte
	offset, start := 0, 0
	for line := range bytes.Lines(text) {
		switch content := bytes.TrimSpace(line); {
		case len(content) == 0 || content[0] == '#':
		case item != nil && bytes.HasPrefix(line, item):
			if offset-start >= chunkSize {
				cuts, start = append(cuts, cut{end: offset, start: offset, opening: section}), offset
			}
		case item != nil && line[0] == ' ':
		case section != nil && item == nil && itemStart.Match(line):
			item = itemStart.Find(line)
		default:
			section, item = sectionLine.Find(line), nil
		}
		offset += len(line)
	}
	return cuts
}

// jsonCuts returns nil for anything but a large JSON object.
func jsonCuts(text []byte) (cuts []cut) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	if token, _ := decoder.Token(); token != json.Delim('{') {
		return nil
	}
	start := 0
	for decoder.More() {
		token, _ := decoder.Token()
		key, isKey := token.(string)
		value, err := decoder.Token()
		if !isKey || err != nil || value == json.Delim('{') {
			return nil
		} else if value != json.Delim('[') {
			continue
		}
		opening, _ := json.Marshal(key) // A string always marshals.
		for item, first := new(json.RawMessage), true; decoder.More(); first = false {
			// Between items, More stops at the comma.
			if comma := int(decoder.InputOffset()); !first && comma-start >= chunkSize && text[comma] == ',' {
				cuts, start = append(cuts, cut{comma, comma + 1, []byte("]}"), slices.Concat([]byte("{"), opening, []byte(":["))}), comma
			}
			if decoder.Decode(item) != nil {
				return nil
			}
		}
		if _, err := decoder.Token(); err != nil {
			return nil
		}
	}
	return cuts
}
