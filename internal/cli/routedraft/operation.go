package routedraft

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/keyway/keyway/internal/format/textfile"
)

// operation is one thing that a description of an API says can be asked.
type operation struct {
	// id is "" if the description gives none.
	id string
	// The path is as the description writes it, below base. A gRPC method has neither.
	method, base, path, grpc string
	safe, public             bool
	// note is something for a person to decide, or "".
	note string
}

func (o operation) String() string {
	return strings.TrimSpace(o.grpc + o.method + " " + o.base + o.path)
}

func isSafe(method string) bool {
	return slices.Contains([]string{http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace}, method)
}

// readOperations reads OpenAPI or a protobuf descriptor set, whatever the file's name.
func readOperations(file, tenant string) ([]operation, error) {
	raw, err := textfile.ReadRaw(file)
	if err != nil {
		return nil, err
	}
	var set descriptorpb.FileDescriptorSet
	if proto.Unmarshal(raw, &set) == nil && len(set.GetFile()) > 0 && set.GetFile()[0].GetName() != "" {
		return protobufOperations(&set), nil
	}
	return openAPIOperations(file, raw, tenant)
}

var (
	notInName = regexp.MustCompile(`[^\w-]+`)
	// patternVariable is a variable that spans segments in Google's APIs, as in {name=projects/*/jobs/*}.
	patternVariable = regexp.MustCompile(`\{([^{}=]+)=([^{}]*)\}`)
	// restVariable is how gateways and frameworks write the rest of a path.
	restVariable = regexp.MustCompile(`^\{(?:\*{1,2}([^{}]+)|([^{}:]+)(?:[+*]|\.\.\.|:\s*\.[*+]|:path))\}$`)
)

// routePath writes a described path as a route's. The note says what was lost.
func routePath(described string) (path, note string) {
	var names []string
	name := func(written string) string {
		written, _, _ = strings.Cut(written, ":") // A pattern may follow.
		base := notInName.ReplaceAllString(strings.TrimSpace(written), "_")
		if base == "" || base[0] == '-' || base[0] >= '0' && base[0] <= '9' {
			base = "_" + base
		}
		free := base
		for n := 2; slices.Contains(names, free); n++ {
			free = base + strconv.Itoa(n)
		}
		names = append(names, free)
		return free
	}
	segments := strings.Split(patternVariable.ReplaceAllStringFunc(described, spellOutPattern), "/")
	for i, segment := range segments {
		first, last := strings.Index(segment, "{"), strings.LastIndex(segment, "}")
		switch rest := restVariable.FindStringSubmatch(segment); {
		case first < 0 || last < first:
			segments[i] = escapeLiteral(segment)
		case rest != nil:
			segments[i] = "{" + name(rest[1]+rest[2]) + "...}"
		default:
			inner := segment[first+1 : last]
			if strings.Contains(inner, "}") {
				note = fmt.Sprintf("a segment takes one variable, so one stands for all of %q", segment[first:last+1])
			} else if strings.HasSuffix(inner, "...") {
				continue // No route has text after the rest of a path, so this one is reported.
			}
			segments[i] = escapeLiteral(segment[:first]) + "{" + name(inner) + "}" + escapeSyntax.Replace(segment[last+1:])
		}
	}
	return strings.Join(segments, "/"), note
}

// spellOutPattern names each * of a patternVariable after the segment before it.
func spellOutPattern(text string) string {
	parts := patternVariable.FindStringSubmatch(text)
	name, segments := parts[1], strings.Split(parts[2], "/")
	for i, segment := range segments {
		switch segment {
		case "*":
			segments[i] = "{" + name + "}"
		case "**":
			segments[i] = "{" + name + "...}"
		default:
			name = segment
		}
	}
	return strings.Join(segments, "/")
}

var escapeSyntax = strings.NewReplacer("*", "%2A", " ", "%20")

// escapeLiteral keeps text from being read as a route's own syntax.
func escapeLiteral(text string) string {
	if rest, found := strings.CutPrefix(text, ":"); found {
		text = "%3A" + rest
	}
	return escapeSyntax.Replace(text)
}
