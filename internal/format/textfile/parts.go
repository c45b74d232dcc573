package textfile

import (
	"bytes"
	"errors"
	"slices"

	"go.yaml.in/yaml/v3"
)

// partSize is about how much of a file is parsed at a time. A parsed document
// takes twenty times the memory of its text.
const partSize = 256 << 10

// ErrIndivisible says that only the whole file can show whether, and where, it is wrong.
var ErrIndivisible = errors.New("the file cannot be read in parts")

// Parts is Parse for decoded text that is mostly long lists under top-level keys.
// It visits documents that each hold one key with some of its items, and says how
// many bytes are read so far. The nodes are valid only during the visit. After
// [ErrIndivisible], which is also the answer for a small file, discard what was
// visited and use Parse.
func Parts(name string, text []byte, visit func(part *yaml.Node, read int) error) error {
	if len(text) <= partSize {
		return ErrIndivisible
	}
	return inParts(name, text, partSize, visit)
}

func inParts(name string, text []byte, size int, visit func(*yaml.Node, int) error) error {
	d := &divider{simpleReader: simpleReader{text: text, place: place{line: 1}}, name: name, size: size, visit: visit, keys: map[string]int{}}
	if ok := d.documents(); d.err == nil && (!ok || d.key == nil) {
		return ErrIndivisible
	}
	return d.err
}

// divider reads items simply where it can. Otherwise it gives the library a
// piece, whose end it guesses. Where the guess misleads, as inside a quoted
// scalar or before an alias, the piece fails to parse.
type divider struct {
	simpleReader
	name  string
	size  int
	visit func(*yaml.Node, int) error
	err   error
	// key is the top-level key that is being read, and keys has the offset of each in this document.
	key  *yaml.Node
	keys map[string]int
	// items are those since the last visit, which was at the offset visited.
	items   []*yaml.Node
	visited int
}

func (d *divider) documents() bool {
	if d.skip(); d.peek(0) == '{' {
		d.tabs = true
		ok := d.bracketed('}', func() bool { return d.section(true) })
		d.tabs = false
		return ok && d.nextLine() && d.ended()
	}
	for d.column() == 0 && !d.ended() {
		if bytes.HasPrefix(d.text[d.at:], []byte("---")) {
			clear(d.keys)
			if d.at += len("---"); !d.nextLine() {
				return false
			}
		} else if !d.section(false) {
			return false
		}
	}
	return d.ended()
}

func (d *divider) section(inBrackets bool) bool {
	key := d.simpleReader.key(inBrackets)
	if key == nil {
		return false
	}
	// Large files that were joined may repeat a key, and both lists are read.
	if earlier, repeated := d.keys[key.Value]; repeated && d.at-earlier < d.size {
		return false
	}
	d.key, d.keys[key.Value] = new(*key), d.at
	below := d.nextLine() && !inBrackets
	switch {
	case below && d.atDash():
		return d.dashed(func() bool { return d.item(false) }) && d.flush()
	case below && d.column() == 0:
		return d.emit(&yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null", Line: key.Line})
	case d.peek(0) == '[':
		return d.bracketed(']', func() bool { return d.item(true) }) && d.flush() && (inBrackets || d.nextLine())
	}
	value := d.flow(0, inBrackets)
	return value != nil && (inBrackets || d.nextLine()) && d.emit(value)
}

func (d *divider) item(inBrackets bool) bool {
	start := d.place
	var item *yaml.Node
	if inBrackets {
		item = d.flow(0, true)
		d.skip()
		item = only(item, d.peek(0) == ',' || d.peek(0) == ']')
	} else {
		item = d.dashItem(0)
		item = only(item, d.ended() || d.column() <= start.at-start.lineStart)
	}
	if item != nil {
		d.items = append(d.items, item)
	} else if d.place = start; !d.piece(inBrackets) {
		return false
	}
	// A part is small enough to stay in the processor's cache.
	return d.at-d.visited < d.size/16 || d.flush()
}

// piece has the library read some items from here on.
func (d *divider) piece(inBrackets bool) bool {
	var text []byte
	var end int
	if inBrackets {
		end = d.at + bracketedPiece(d.text[d.at:], d.size)
		text = slices.Concat([]byte("["), d.text[d.at:end], []byte("]"))
	} else {
		end = d.lineStart + dashedPiece(d.text[d.lineStart:], d.column(), d.size)
		text = d.text[d.lineStart:end]
	}
	documents, err := Parse(d.name, text)
	if err != nil || len(documents) != 1 || documents[0].Kind != yaml.SequenceNode || len(documents[0].Content) == 0 {
		return false
	}
	shiftLines(documents[0], d.line-1, map[*yaml.Node]bool{})
	d.items = append(d.items, documents[0].Content...)
	passed := d.text[d.at:end]
	d.place = place{end, d.line + bytes.Count(passed, []byte("\n")), d.at + bytes.LastIndexByte(passed, '\n') + 1}
	d.skip()
	return true
}

// dashedPiece returns the length of the first items of a list that is indented so far.
func dashedPiece(text []byte, indent, size int) (length int) {
	for line := range bytes.Lines(text) {
		content := bytes.TrimLeft(line, " ")
		isItem := len(line)-len(content) == indent && (bytes.HasPrefix(content, []byte("- ")) || string(content) == "-\n")
		switch trimmed := bytes.TrimSpace(content); {
		case length == 0, len(trimmed) == 0, trimmed[0] == '#', len(line)-len(content) > indent:
		case !isItem, length >= size:
			return length
		}
		length += len(line)
	}
	return length
}

// bracketedPiece returns the length of the first items of a list in brackets, up to a comma or the closing bracket.
func bracketedPiece(text []byte, size int) int {
	depth, afterMark := 0, true
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == ' ', c == '\n', c == '\t':
			continue
		case c == '#' && (i == 0 || text[i-1] <= ' '):
			comment, _, _ := bytes.Cut(text[i:], []byte("\n"))
			i += len(comment)
			continue
		case c == '"' && afterMark, c == '\'' && (afterMark || text[i-1] == '\''):
			for i++; i < len(text) && text[i] != c; i++ {
				if c == '"' && text[i] == '\\' {
					i++
				}
			}
		case c == '[', c == '{':
			depth++
		case depth == 0 && (c == ']' || c == ',' && i >= size):
			return i
		case c == ']', c == '}':
			depth--
		}
		afterMark = i < len(text) && bytes.IndexByte([]byte("[{,:"), text[i]) >= 0
	}
	return len(text)
}

// shiftLines visits a node once, however many aliases lead to it.
func shiftLines(node *yaml.Node, by int, anchored map[*yaml.Node]bool) {
	if anchored[node] {
		return
	}
	if node.Anchor != "" {
		anchored[node] = true
	}
	node.Line += by
	for _, child := range node.Content {
		shiftLines(child, by, anchored)
	}
}

func (d *divider) flush() bool {
	list := &yaml.Node{Kind: yaml.SequenceNode, Line: d.key.Line, Content: d.items}
	d.items = d.items[:0]
	return d.emit(list)
}

func (d *divider) emit(value *yaml.Node) bool {
	d.err = d.visit(&yaml.Node{Kind: yaml.MappingNode, Line: d.key.Line, Content: []*yaml.Node{d.key, value}}, d.at)
	d.used, d.visited = 0, d.at
	return d.err == nil
}
