package mapping

import (
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/dlclark/regexp2/v2"
)

// patternTimeLimit bounds the matching of patterns in one evaluation.
// Lookaround and backreferences need an engine that backtracks, and a careless
// pattern can keep one busy for years.
const patternTimeLimit = 250 * time.Millisecond

// compilePattern compiles a pattern written for Python's re.search.
func compilePattern(python string) (*regexp2.Regexp, error) {
	translated, err := translatePattern(python)
	if err != nil {
		return nil, err
	}
	pattern, err := regexp2.Compile(translated, regexp2.OptionMaintainCaptureOrder())
	if err != nil {
		return nil, err
	}
	pattern.MatchTimeout = patternTimeLimit
	return pattern, nil
}

// respellings are the places outside a character class where Python and
// regexp2, which follows .NET, write the same thing differently.
var respellings = []struct {
	python *regexp.Regexp
	dotNet string
}{
	{regexp.MustCompile(`^\(\?P<`), `(?<`},
	{regexp.MustCompile(`^\(\?P=(\w+)\)`), `\k<$1>`},
	{regexp.MustCompile(`^\(\?u\)`), ``},
	{regexp.MustCompile(`^\{,(\d*)\}`), `{0,$1}`},
}

// classStart takes in a ] that comes first, where it does not end the class.
var classStart = regexp.MustCompile(`^\[\^?\]?`)

// translatePattern respells a pattern, so that it means what it does in Keystone or is refused.
func translatePattern(python string) (string, error) {
	var out strings.Builder
	inClass := false
	for rest := python; rest != ""; {
		taken, written := rest[:1], rest[:1]
		switch {
		case rest[0] == '\\' && len(rest) > 1:
			var err error
			taken = rest[:2]
			if written, err = translateEscape(taken); err != nil {
				return "", err
			}
		case inClass && rest[0] == '[':
			written = `\[` // .NET would subtract a class here.
		case inClass:
			inClass = rest[0] != ']'
		case rest[0] == '[':
			taken = classStart.FindString(rest)
			written, inClass = taken, true
		default:
			for _, respelling := range respellings {
				if found := respelling.python.FindString(rest); found != "" {
					taken, written = found, respelling.python.ReplaceAllString(found, respelling.dotNet)
				}
			}
		}
		out.WriteString(written)
		rest = rest[len(taken):]
	}
	return out.String(), nil
}

func translateEscape(escape string) (string, error) {
	switch c := escape[1]; {
	case c == 'Z':
		return `\z`, nil
	// Python reads these as the character itself; .NET refuses them or sees a named reference.
	case c == '_', c == '<', c == '\'', c >= 0x80:
		return escape[1:], nil
	case strings.IndexByte("ceghijklmopqyCEFGHIJKLMNOPQRTUVXY", c) >= 0:
		return "", fmt.Errorf("the escape %s is not supported", escape)
	}
	return escape, nil
}
