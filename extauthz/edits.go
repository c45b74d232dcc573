package extauthz

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"
)

// Edits are changes to a request and its response. Any that names an identity
// header, or one of a [Layout], is dropped, and one that fails [Decision.Check] turns the decision into a 503.
type Edits struct {
	// Headers are set on an allowed request, or sent with a denial.
	Headers []Header
	// Body replaces the body of a denial.
	Body string
	// NoBody sends a denial without one.
	NoBody bool
	// Metadata is added to the dynamic metadata. It cannot replace the reason or the identity.
	Metadata *structpb.Struct

	// The rest apply to an allowed request; HTTP mode can do only the first.
	RemoveHeaders   []string
	ResponseHeaders []Header
	// SetQuery is percent-encoded, unless it already is.
	SetQuery    []Header
	RemoveQuery []string
}

func (d *Decision) editedHeaders() []Header {
	if d.Edits == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(d.Edits.Headers), func(h Header) bool { return d.dropsHeader(h.Name) })
}

// replaces reports whether one of a decision's ResponseHeaders takes the place of others of its name.
func (h Header) replaces() bool { return !strings.EqualFold(h.Name, "vary") }

// removals lists what an allowed request loses, besides the usual spellings of the identity headers.
func (d *Decision) removals(request *Request) []string {
	spellings := d.withoutEdited(d.identity().otherSpellings(request))
	if d.Edits == nil {
		return spellings
	}
	return append(spellings, slices.DeleteFunc(slices.Clone(d.Edits.RemoveHeaders), d.identity().guards)...)
}

// An answer that Envoy cannot parse is an error, which can fail open.
const (
	// maxNesting is under the 100 messages to which Envoy's protobuf parser descends.
	maxNesting = 96
	// maxEditsSize is well under the 4 MiB that a gRPC client takes by default.
	maxEditsSize = 1 << 20
	// In HTTP mode the headers are those of a response, of which Envoy reads 100 and at least 60 KiB.
	maxHTTPHeaders, maxHTTPHeadersSize = 90, 56 << 10
)

func (e *Edits) check(allowed, httpMode bool) error {
	if e == nil {
		return nil
	}
	metadata, err := proto.Marshal(e.Metadata)
	switch {
	case err != nil || !utf8.ValidString(e.Body):
		return errors.New("its metadata or body is not UTF-8")
	case nesting(structpb.NewStructValue(e.Metadata)) > maxNesting:
		return fmt.Errorf("its metadata nests deeper than the %d levels that Envoy parses", maxNesting/3)
	case allowed && httpMode && (len(metadata)+len(e.ResponseHeaders)+len(e.SetQuery)+len(e.RemoveQuery) > 0 || slices.ContainsFunc(e.Headers, isPath)):
		return errors.New("HTTP mode cannot edit the path, the query, the response or the metadata; use the gRPC listener")
	case httpMode && (len(e.Headers) > maxHTTPHeaders || sizeOf(e.Headers)+len(strings.Join(e.RemoveHeaders, ",")) > maxHTTPHeadersSize):
		return fmt.Errorf("HTTP mode cannot send more than %d headers or %d KiB of them; use the gRPC listener", maxHTTPHeaders, maxHTTPHeadersSize>>10)
	}
	size := len(metadata) + len(e.Body)
	for _, header := range slices.Concat(e.Headers, e.ResponseHeaders, e.SetQuery) {
		if size += len(header.Name) + len(header.Value); !isHeaderValue(header.Name) || !isHeaderValue(header.Value) {
			return fmt.Errorf("the value of %.80q has a control character or is not UTF-8", header.Name)
		}
	}
	for _, name := range slices.Concat(e.RemoveHeaders, e.RemoveQuery) {
		if size += len(name); !isHeaderValue(name) {
			return errors.New("a name that it removes has a control character or is not UTF-8")
		}
	}
	if size > maxEditsSize {
		return fmt.Errorf("it is larger than the limit of %d bytes", maxEditsSize)
	}
	return e.checkHeaderNames(allowed)
}

func (e *Edits) checkHeaderNames(allowed bool) error {
	for _, header := range e.Headers {
		if allowed && isPath(header) && strings.HasPrefix(header.Value, "/") && !strings.ContainsAny(header.Value, " \t#") {
			continue
		}
		if err := checkHeaderName(header.Name, allowed); err != nil {
			return err
		}
	}
	var err error
	for _, name := range e.RemoveHeaders {
		err = errors.Join(err, checkHeaderName(name, allowed))
	}
	for _, header := range e.ResponseHeaders {
		err = errors.Join(err, checkHeaderName(header.Name, false))
	}
	return err
}

// fixedHeaders say where a request goes, for which it was decided, and where its body ends.
var fixedHeaders = []string{"host", "content-length", "transfer-encoding"}

func checkHeaderName(name string, upstream bool) error {
	if !httpguts.ValidHeaderFieldName(name) || upstream && slices.Contains(fixedHeaders, strings.ToLower(name)) {
		return fmt.Errorf("the header %.80q cannot be edited so", name)
	}
	return nil
}

func isPath(header Header) bool { return header.Name == ":path" }

func isHeaderValue(text string) bool {
	return utf8.ValidString(text) && httpguts.ValidHeaderFieldValue(text)
}

// nesting counts messages: an object is a Struct, an entry and a Value, and a list a ListValue and a Value.
func nesting(value *structpb.Value) int {
	deepest := 0
	for _, member := range value.GetStructValue().GetFields() {
		deepest = max(deepest, 3+nesting(member))
	}
	for _, item := range value.GetListValue().GetValues() {
		deepest = max(deepest, 2+nesting(item))
	}
	return deepest
}

var (
	needsNoEscape  = regexp.MustCompile(`^[A-Za-z0-9*._-]*$`)
	escapedAlready = regexp.MustCompile(`^([A-Za-z0-9*._~-]|%[0-9A-Fa-f]{2})*$`)
)

// withQueryInPath turns edits of the query into one of the path, if any needs an
// escape. Envoy would write such text as it is, or with validate_mutations answer 500.
func (e *Edits) withQueryInPath(target string) *Edits {
	if e == nil || len(e.SetQuery)+len(e.RemoveQuery) == 0 {
		return e
	}
	edited, plain := slices.Clone(e.RemoveQuery), needsNoEscape.MatchString(strings.Join(e.RemoveQuery, ""))
	for _, parameter := range e.SetQuery {
		edited, plain = append(edited, parameter.Name), plain && needsNoEscape.MatchString(parameter.Name+parameter.Value)
	}
	if plain {
		return e
	}
	if at := slices.IndexFunc(e.Headers, isPath); at >= 0 {
		target = e.Headers[at].Value
	}
	path, query, _ := strings.Cut(target, "?")
	pairs := slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool {
		sent, _, _ := strings.Cut(pair, "=")
		name, _ := url.QueryUnescape(sent)
		return pair == "" || slices.Contains(edited, name) || slices.Contains(edited, sent)
	})
	for _, parameter := range e.SetQuery {
		if !slices.Contains(e.RemoveQuery, parameter.Name) {
			pairs = append(pairs, queryText(parameter.Name)+"="+queryText(parameter.Value))
		}
	}
	if len(pairs) > 0 {
		path += "?" + strings.Join(pairs, "&")
	}
	inPath := *e
	inPath.Headers = append(slices.DeleteFunc(slices.Clone(e.Headers), isPath), Header{":path", path})
	inPath.SetQuery, inPath.RemoveQuery = nil, nil
	return &inPath
}

func queryText(text string) string {
	if escapedAlready.MatchString(text) {
		return text
	}
	return strings.ReplaceAll(url.QueryEscape(text), "+", "%20")
}
