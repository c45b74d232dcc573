package oslo

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// oslo.policy compares values as Python prints them, and reads the left side of
// a check as Python source. This file holds as much of Python as that takes.

// None is the text of a null value.
const None = "None"

// Text prints a decoded JSON value as Python's str does. An object's keys come
// out sorted, since neither Go nor Rego keeps their order.
func Text(value any) string {
	if text, isText := value.(string); isText {
		return text
	}
	return repr(value)
}

func repr(value any) string {
	switch value := value.(type) {
	case nil:
		return None
	case bool:
		if value {
			return "True"
		}
		return "False"
	case string:
		return quoteAsPython(value)
	case json.Number:
		if text, valid := numberText(string(value)); valid {
			return text
		}
	case []any:
		items := make([]string, len(value))
		for i, item := range value {
			items[i] = repr(item)
		}
		return "[" + strings.Join(items, ", ") + "]"
	case map[string]any:
		items := slices.Sorted(maps.Keys(value))
		for i, key := range items {
			items[i] = repr(key) + ": " + repr(value[key])
		}
		return "{" + strings.Join(items, ", ") + "}"
	}
	return fmt.Sprint(value)
}

// RespellNumbers rewrites the numbers within a decoded JSON value as Python
// would print them, since Rego compares them as they are spelt.
func RespellNumbers(value any) any {
	switch value := value.(type) {
	case json.Number:
		if respelt := repr(value); json.Valid([]byte(respelt)) {
			return json.Number(respelt)
		}
	case []any:
		for i, item := range value {
			value[i] = RespellNumbers(item)
		}
	case map[string]any:
		for key, member := range value {
			value[key] = RespellNumbers(member)
		}
	}
	return value
}

func quoteAsPython(text string) string {
	quote := '\''
	if strings.Contains(text, "'") && !strings.Contains(text, `"`) {
		quote = '"'
	}
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == quote || r == '\\':
			out.WriteString(`\` + string(r))
		case unicode.IsPrint(r):
			out.WriteRune(r)
		case r < 0x100 && r != '\t' && r != '\n' && r != '\r':
			fmt.Fprintf(&out, `\x%02x`, r)
		default:
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return string(quote) + out.String() + string(quote)
}

const digits = `\d(?:_?\d)*`

var (
	integerLiteral = regexp.MustCompile(`^[-+]?(?i:0(?:_?0)*|[1-9](?:_?\d)*|0x(?:_?[\da-f])+|0o(?:_?[0-7])+|0b(?:_?[01])+)$`)
	floatLiteral   = regexp.MustCompile(strings.ReplaceAll(`^[-+]?(?:(?:D\.(?:D)?|\.D)(?:[eE][-+]?D)?|D[eE][-+]?D)$`, "D", digits))
	// The start of a string literal, or of any other literal that is not a list.
	literalToken = regexp.MustCompile(`^(?:[rRuU]?(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")|[-+.\w]+)`)
)

// numberText prints a Python number literal as Python prints its value.
func numberText(literal string) (string, bool) {
	plain := strings.ReplaceAll(literal, "_", "")
	if integerLiteral.MatchString(literal) {
		integer, valid := new(big.Int).SetString(plain, 0)
		return integer.String(), valid
	}
	if !floatLiteral.MatchString(literal) {
		return "", false
	}
	float, _ := strconv.ParseFloat(plain, 64) // Out of range is infinity, in Python too.
	if size := math.Abs(float); math.IsInf(size, 0) {
		return strings.TrimPrefix(strings.ToLower(fmt.Sprint(float)), "+"), true
	} else if size != 0 && (size < 1e-4 || size >= 1e16) {
		return strconv.FormatFloat(float, 'e', -1, 64), true
	}
	text := strconv.FormatFloat(float, 'f', -1, 64)
	if !strings.Contains(text, ".") {
		text += ".0"
	}
	return text, true
}

// parseLiteral returns the text of a Python string, number, constant or list of these.
func parseLiteral(source string) (string, bool) {
	value, rest, valid := cutLiteral(source, 0)
	if !valid || rest != "" {
		return "", false
	}
	return Text(value), true
}

func cutLiteral(source string, depth int) (value any, rest string, valid bool) {
	if rest, isList := strings.CutPrefix(source, "["); isList && depth < MaxDepth {
		return cutList(rest, depth+1)
	}
	token := literalToken.FindString(source)
	rest = source[len(token):]
	switch {
	case token == None:
		return nil, rest, true
	case token == "True", token == "False":
		return token == "True", rest, true
	case strings.HasSuffix(token, "'"), strings.HasSuffix(token, `"`):
		value, valid = unquoteAsPython(token)
		return value, rest, valid
	}
	_, valid = numberText(token)
	return json.Number(token), rest, valid
}

func cutList(rest string, depth int) (any, string, bool) {
	items := []any{}
	for separated := true; ; {
		rest = strings.TrimLeft(rest, " ")
		if after, closed := strings.CutPrefix(rest, "]"); closed {
			return items, after, true
		}
		item, after, valid := cutLiteral(rest, depth)
		if !valid || !separated {
			return nil, "", false
		}
		items = append(items, item)
		rest, separated = strings.CutPrefix(strings.TrimLeft(after, " "), ",")
	}
}

var escapeSequence = regexp.MustCompile(`\\(?:[0-7]{1,3}|x.{0,2}|u.{0,4}|U.{0,8}|.)`)

func unquoteAsPython(token string) (string, bool) {
	body := token[strings.IndexAny(token, `'"`)+1 : len(token)-1]
	if token[0] == 'r' || token[0] == 'R' {
		return body, true
	}
	valid := true
	text := escapeSequence.ReplaceAllStringFunc(body, func(escape string) string {
		if code, err := strconv.ParseUint(escape[1:], 8, 16); err == nil {
			return string(rune(code))
		}
		if escape[1] == '\'' || escape[1] == '"' {
			return escape[1:]
		}
		if r, _, _, err := strconv.UnquoteChar(escape, 0); err == nil {
			return string(r)
		}
		// Python keeps an escape that it does not know. \N{NAME} is not supported.
		valid = valid && !strings.ContainsAny(escape[:2], "xuUN")
		return escape
	})
	return text, valid
}

var (
	pythonKeywords = strings.Fields(`False None True and as assert async await break class continue def del elif else
		except finally for from global if import in is lambda nonlocal not or pass raise return try while with yield`)
	arithmetic = regexp.MustCompile(`[-+*/@]`)
)

func isPythonName(name string) bool {
	for at, r := range name {
		starts := r == '_' || unicode.In(r, unicode.L, unicode.Nl)
		if !starts && (at == 0 || !unicode.In(r, unicode.Nd, unicode.Mn, unicode.Mc, unicode.Pc)) {
			return false
		}
	}
	return name != ""
}

// isPath reports whether Python reads source as an expression other than a
// literal, which oslo.policy then takes as a path. OS-FEDERATION.groups passes
// because it is a subtraction.
func isPath(source string) bool {
	for i, operand := range arithmetic.Split(source, -1) {
		if i > 0 && integerLiteral.MatchString(operand) {
			continue
		}
		for name := range strings.SplitSeq(operand, ".") {
			if !isPythonName(name) || slices.Contains(pythonKeywords, name) {
				return false
			}
		}
	}
	return true
}

// finalSigmaPattern finds a capital sigma that ends a word. The Rego helper
// fold has the same pattern.
const finalSigmaPattern = `([\p{Lu}\p{Ll}\p{Lt}][\p{Mn}\p{Me}\p{Cf}\p{Lm}\p{Sk}'.:·’]*)Σ` +
	`([\p{Mn}\p{Me}\p{Cf}\p{Lm}\p{Sk}'.:·’]*(?:$|[^\p{Lu}\p{Ll}\p{Lt}\p{Mn}\p{Me}\p{Cf}\p{Lm}\p{Sk}'.:·’]))`

var finalSigma = regexp.MustCompile(finalSigmaPattern)

// fold is Python's str.lower, which differs from Go's for İ and a final Σ.
func fold(text string) string {
	if !isASCII(text) {
		text = strings.ReplaceAll(finalSigma.ReplaceAllString(text, "${1}ς${2}"), "İ", "i\u0307")
	}
	return strings.ToLower(text)
}

// sameRole is fold(a) == fold(b), without allocating for the usual names.
func sameRole(a, b string) bool {
	if isASCII(a) && isASCII(b) {
		return strings.EqualFold(a, b)
	}
	return fold(a) == fold(b)
}

func isASCII(text string) bool {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// truthy is Python's bool.
func truthy(value any) bool {
	switch value := value.(type) {
	case bool:
		return value
	case string:
		return value != ""
	case json.Number:
		number, _ := value.Float64()
		return number != 0
	case []any:
		return len(value) > 0
	case map[string]any:
		return len(value) > 0
	}
	return false
}
