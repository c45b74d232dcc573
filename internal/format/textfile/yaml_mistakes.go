package textfile

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

var (
	yamlLine = regexp.MustCompile(`^yaml: line (\d+): `)
	// The library's parser counts lines from 0, and its scanner from 1.
	countedFromZero = regexp.MustCompile(`^did not find expected (',' or|key|node content|'-' indicator|<document start>)`)
)

const commentAdvice = "neither JSON nor YAML has comments with // or /*; remove this one, or start it with #"

// mistakes are what pasting and editors leave in a file, and the library's errors do not name.
var mistakes = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile("(?m)^```"), "this is a Markdown fence; remove it"},
	{regexp.MustCompile(`(?m)^[ -]*([\w"]+:)?\x{A0}`), "this line has a no-break space, which YAML does not take for a space; type it again"},
	{regexp.MustCompile(`(?m)(^|[,{\["] )[ \t]*(//|/\*)`), commentAdvice},
	{regexp.MustCompile(`(?m)^ *\t+ *[^\s#]`), "YAML cannot be indented with tabs; use spaces"},
}

func yamlError(name string, text []byte, err error) error {
	at, problem := Position{File: name}, strings.TrimPrefix(err.Error(), "yaml: ")
	if found := yamlLine.FindStringSubmatch(err.Error()); found != nil {
		at.Line, _ = strconv.Atoi(found[1])
		problem = err.Error()[len(found[0]):]
		if countedFromZero.MatchString(problem) {
			at.Line++
		}
	}
	for _, mistake := range mistakes {
		if found := mistake.pattern.FindIndex(text); found != nil && positionOf(name, text, found[0]).Line <= max(at.Line, 1)+1 {
			return positionOf(name, text, found[0]).Errorf("%s (not valid YAML: %s)", mistake.advice, problem)
		}
	}
	return at.Errorf("not valid YAML: %s; check the indentation, and quote values that hold : # { * or @", problem)
}

const curlyQuotes = "“”„‘’‚"

// checkUnquoted refuses the mistakes that YAML takes for a part of a value. Such a
// value matches nothing, so in a list that excludes it would let a caller through.
func checkUnquoted(name string, parent, node *yaml.Node) error {
	if node.Kind != yaml.ScalarNode || node.Style != 0 || node.Value == "" {
		return nil
	}
	first, _ := utf8.DecodeRuneInString(node.Value)
	last, _ := utf8.DecodeLastRuneInString(node.Value)
	at, inBrackets := Position{name, node.Line}, parent.Style&yaml.FlowStyle != 0
	switch {
	case isInvisible(first), isInvisible(last):
		return at.Errorf("%+q starts or ends with a no-break space or an invisible character; type it again, or quote it if that is meant", node.Value)
	case strings.ContainsRune(curlyQuotes, first) && (inBrackets || strings.ContainsRune(curlyQuotes, last)):
		return at.Errorf("%s has curly quotes, which would be a part of the text; use straight ones", node.Value)
	case inBrackets && (strings.HasPrefix(node.Value, "//") || strings.HasPrefix(node.Value, "/*")) && strings.ContainsAny(node.Value, ` "`):
		return at.Errorf("%s", commentAdvice)
	}
	return nil
}

func isInvisible(r rune) bool {
	return r >= utf8.RuneSelf && (unicode.IsSpace(r) || '\u200B' <= r && r <= '\u200F' || r == '\u2060' || r == '\uFEFF')
}
