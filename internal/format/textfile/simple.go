package textfile

import (
	"bytes"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

// simpleReader reads the YAML and JSON that programs write for a flat record,
// ten times as fast as the library: scalars on one line and without escapes, in
// collections two deep. For anything else, and for every mistake, its methods
// return nil or false, and the library must decide.
type simpleReader struct {
	text []byte
	place
	// tabs says that the document is in brackets, where they may indent.
	tabs bool
	// nodes are used again once used is set back.
	nodes []*yaml.Node
	used  int
}

// place is an offset in the text, with its line and the offset of that line.
type place struct{ at, line, lineStart int }

const (
	simpleDepth = 2
	// simpleKey is well below YAML's limit on the length of a key.
	simpleKey = 128
)

func (r *simpleReader) column() int { return r.at - r.lineStart }
func (r *simpleReader) ended() bool { return r.at >= len(r.text) }

// peek returns zero past the end, which Decode allows nowhere else.
func (r *simpleReader) peek(ahead int) byte {
	if r.at+ahead >= len(r.text) {
		return 0
	}
	return r.text[r.at+ahead]
}

func (r *simpleReader) accept(mark byte) bool {
	found := r.peek(0) == mark
	if found {
		r.at++
	}
	return found
}

func isBlank(c byte) bool { return c == ' ' || c == '\n' || c == 0 }

func (r *simpleReader) atDash() bool { return r.peek(0) == '-' && isBlank(r.peek(1)) }

func (r *simpleReader) node(kind yaml.Kind) *yaml.Node {
	if r.used == len(r.nodes) {
		r.nodes = append(r.nodes, new(yaml.Node))
	}
	node := r.nodes[r.used]
	r.used++
	node.Kind, node.Line, node.Style, node.Value, node.Content = kind, r.line, 0, "", node.Content[:0]
	return node
}

// skip passes spaces, line ends and comments.
func (r *simpleReader) skip() {
	for ; !r.ended(); r.at++ {
		switch c := r.text[r.at]; {
		case c == ' ', c == '\t' && r.tabs:
		case c == '\n':
			r.line, r.lineStart = r.line+1, r.at+1
		case c == '#' && (r.at == 0 || isBlank(r.text[r.at-1])):
			comment, _, _ := bytes.Cut(r.text[r.at:], []byte("\n"))
			if !isPrintable(comment) {
				return
			}
			r.at += len(comment) - 1
		default:
			return
		}
	}
}

// nextLine skips to what follows a value, and reports whether that starts a line.
func (r *simpleReader) nextLine() bool {
	line := r.line
	r.skip()
	return r.line > line || r.ended()
}

// isPrintable is false for YAML's further line ends too.
func isPrintable(text []byte) bool {
	for i, c := range text {
		if c < ' ' || c > '~' {
			return !bytes.ContainsFunc(text[i:], func(r rune) bool { return !unicode.IsPrint(r) })
		}
	}
	return true
}

// wordBytes mean nothing to YAML anywhere in a scalar.
var wordBytes = func() (is [256]bool) {
	for _, c := range []byte("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_") {
		is[c] = true
	}
	return is
}()

func (r *simpleReader) scalar(inBrackets bool) *yaml.Node {
	node, rest := r.node(yaml.ScalarNode), r.text[r.at:]
	if quote := r.peek(0); quote == '"' || quote == '\'' {
		length := bytes.IndexByte(rest[1:], quote)
		if length < 0 || bytes.IndexByte(rest[:1+length], '\\') >= 0 || !isPrintable(rest[:1+length]) {
			return nil
		}
		node.Style, node.Value = yaml.DoubleQuotedStyle, string(rest[1:1+length])
		r.at += length + 2
		return node
	}
	length := 0
	for i := 0; i < len(rest); {
		c, size := rest[i], 1
		if !wordBytes[c] {
			if size = r.plainLetter(i, inBrackets); size == 0 {
				break
			}
		}
		if i += size; c != ' ' {
			length = i
		}
	}
	if length == 0 {
		return nil
	}
	node.Value = string(rest[:length])
	r.at += length
	return node
}

// plainLetter returns the size of a character of an unquoted scalar, or zero where that ends or is not simple.
func (r *simpleReader) plainLetter(ahead int, inBrackets bool) int {
	switch c := r.peek(ahead); {
	case c >= utf8.RuneSelf:
		if letter, size := utf8.DecodeRune(r.text[r.at+ahead:]); unicode.In(letter, unicode.L, unicode.M, unicode.N) {
			return size
		}
		return 0
	case ahead == 0, c < ' ', c > '~', c == '#', c == ':' && !wordBytes[r.peek(ahead+1)] && r.peek(ahead+1) != '/':
		return 0
	case inBrackets && (c == ',' || c == '[' || c == ']' || c == '{' || c == '}' || c == '?'):
		return 0
	}
	return 1
}

// key reads up to and including the colon.
func (r *simpleReader) key(inBrackets bool) *yaml.Node {
	key := r.scalar(inBrackets)
	if key == nil || len(key.Value) > simpleKey || !r.accept(':') || !isBlank(r.peek(0)) && (!inBrackets || key.Style == 0) {
		return nil
	}
	return key
}

// bracketed calls read for each item of the collection that starts here.
func (r *simpleReader) bracketed(closing byte, read func() bool) bool {
	r.at++
	for r.skip(); !r.accept(closing); r.skip() {
		if !read() {
			return false
		}
		if r.skip(); !r.accept(',') && r.peek(0) != closing {
			return false
		}
	}
	return true
}

func add(parent, child *yaml.Node) bool {
	parent.Content = append(parent.Content, child)
	return child != nil
}

func only(node *yaml.Node, ok bool) *yaml.Node {
	if !ok {
		return nil
	}
	return node
}

// flow reads a scalar, or a collection in brackets.
func (r *simpleReader) flow(depth int, inBrackets bool) *yaml.Node {
	switch c := r.peek(0); {
	case c != '[' && c != '{':
		return r.scalar(inBrackets)
	case depth == simpleDepth:
		return nil
	case c == '[':
		list := r.node(yaml.SequenceNode)
		return only(list, r.bracketed(']', func() bool { return add(list, r.flow(depth+1, true)) }))
	}
	mapping := r.node(yaml.MappingNode)
	return only(mapping, r.bracketed('}', func() bool {
		if !add(mapping, r.key(true)) {
			return false
		}
		r.skip()
		return add(mapping, r.flow(depth+1, true))
	}))
}

// rest reads a value that ends its line.
func (r *simpleReader) rest(depth int) *yaml.Node {
	node := r.flow(depth, false)
	return only(node, node != nil && r.nextLine())
}

// dashed calls read at each dash of the list that starts here.
func (r *simpleReader) dashed(read func() bool) bool {
	indent := r.column()
	for r.atDash() && r.column() == indent {
		if !read() {
			return false
		}
	}
	return r.ended() || r.column() <= indent
}

// dashItem reads from a dash to the start of the line after its item.
func (r *simpleReader) dashItem(depth int) *yaml.Node {
	if r.at++; r.nextLine() {
		return nil
	}
	start, used := r.place, r.used
	mapping := r.node(yaml.MappingNode)
	key := r.key(false)
	if key == nil || depth > 0 {
		r.place, r.used = start, used
		return r.rest(depth)
	}
	for indent := start.at - start.lineStart; add(mapping, key) && add(mapping, r.field(indent)); key = r.key(false) {
		if r.ended() || r.column() != indent {
			return only(mapping, r.ended() || r.column() < indent)
		}
	}
	return nil
}

// field reads the value of an item's key that is indented so far.
func (r *simpleReader) field(indent int) *yaml.Node {
	if !r.nextLine() {
		return r.rest(1)
	}
	list := r.node(yaml.SequenceNode)
	return only(list, r.atDash() && r.column() >= indent && r.dashed(func() bool { return add(list, r.dashItem(simpleDepth)) }))
}
