package policy

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/payload"
)

// keyCheck refuses a body or query in which a service may find another value
// than a policy does, for a key that the policy reads. Where the policy does not
// spell out its keys, any of its words may be one.
type keyCheck struct {
	uses  []opa.Use
	words []string // sorted
	// folded finds a word by its spelling without case.
	folded func() map[string]string
}

func newKeyCheck(uses []opa.Use, words []string) keyCheck {
	return keyCheck{uses, words, sync.OnceValue(func() map[string]string {
		folded := make(map[string]string, len(words))
		for _, word := range words {
			folded[payload.FoldCase(word)] = word
		}
		return folded
	})}
}

// wordFor returns the word that a key is, or is but for its case, or "".
func (k keyCheck) wordFor(key string) string {
	if _, exact := slices.BinarySearch(k.words, key); exact {
		return key
	}
	return k.folded()[payload.FoldCase(key)]
}

func (k keyCheck) inQuery(request *extauthz.Request, parsed ast.Value) error {
	if err := k.inPairs(rawQuery(request), parsed); err != nil {
		return reason.AmbiguousQuery.Deny("the policy reads the query's %v", err)
	}
	return nil
}

func (k keyCheck) inBody(request *extauthz.Request, parsed ast.Value) (err error) {
	contentType := request.Header("content-type")
	kind := pluginBodyType(contentType)
	if own := bodyType(contentType); own != "" && own != kind {
		return reason.PolicyInput.Deny("the policy reads the body, whose Content-Type names another type in a parameter")
	}
	switch kind {
	case formType:
		err = k.inPairs(string(request.Body), parsed)
	case multipartType:
		var pairs strings.Builder
		eachMember(parsed, func(name string, values ast.Value) {
			pairs.WriteString(strings.Repeat(url.QueryEscape(name)+"=&", len(items(values))))
		})
		err = k.inPairs(pairs.String(), parsed)
	}
	for i := 0; err == nil && i < len(k.uses); i++ {
		err = k.inValue(parsed, k.uses[i])
	}
	if err != nil {
		return reason.PolicyInput.Deny("the policy reads the body's %v", err)
	}
	return nil
}

// inRawBody is for a policy that decodes the body's text itself.
func (k keyCheck) inRawBody(request *extauthz.Request, _ ast.Value) error {
	var decoded []opa.Use
	for _, use := range k.uses {
		if len(use.Path) > 0 && use.Path[0] == opa.Decoded {
			decoded = append(decoded, opa.Use{Path: use.Path[1:], Extent: use.Extent})
		}
	}
	if err := k.inJSON(request.Body, decoded...); err != nil {
		return reason.PolicyInput.Deny("the policy reads the body's %v", err)
	}
	return nil
}

func (k keyCheck) inPairs(text string, parsed ast.Value) error {
	for _, use := range k.uses {
		var keys []string
		switch {
		case len(use.Path) == 0 && use.Extent == opa.Named:
		case len(use.Path) == 0 || use.Path[0] == opa.SomeKey || use.Path[0] == opa.EveryKey:
			eachMember(parsed, func(sent string, _ ast.Value) {
				if word := cmp.Or(k.wordFor(sent), k.wordFor(payload.KeyStem(sent))); word != "" && !slices.Contains(keys, word) {
					keys = append(keys, word)
				}
			})
		default:
			keys = use.Path[:1]
		}
		seesAll := len(use.Path) <= 1 && use.Extent != opa.Passed || len(use.Path) > 1 && use.Path[1] == opa.EveryKey
		for _, key := range keys {
			if _, err := payload.QueryValue(text, key, seesAll); errors.Is(err, payload.ErrRepeated) {
				return fmt.Errorf("key %q, which %w; to accept a list, compare all of it or use `every`", key, err)
			} else if err != nil {
				return fmt.Errorf("key %q, which %w", key, err)
			}
		}
	}
	return nil
}

// inValue follows a use down a value. Go and .NET services match keys without regard to case.
func (k keyCheck) inValue(value ast.Value, use opa.Use) (err error) {
	step, rest := opa.EveryKey, use
	if len(use.Path) > 0 {
		step, rest.Path = use.Path[0], use.Path[1:]
	} else if use.Extent == opa.Named {
		return nil
	}
	switch value := value.(type) {
	case ast.String:
		if step == opa.Decoded {
			err = k.inJSON([]byte(value), rest)
		}
	case *ast.Array:
		for i := 0; err == nil && i < value.Len(); i++ {
			err = k.inValue(value.Elem(i).Value, rest)
		}
	case ast.Object:
		seen := map[string]string{}
		eachMember(value, func(sent string, member ast.Value) {
			read := step
			if step == opa.SomeKey || step == opa.EveryKey {
				read = k.wordFor(sent)
				// Of two keys that differ only in case, the policy may pick one and the service the other.
				if folded := payload.FoldCase(sent); read != "" || step == opa.SomeKey {
					read, seen[folded] = cmp.Or(seen[folded], read, sent), sent
				}
				read = cmp.Or(read, sent)
			}
			switch {
			case err != nil:
			case sent == read:
				err = k.inValue(member, rest)
			case payload.FoldCase(sent) == payload.FoldCase(read):
				err = fmt.Errorf("key %.80q, and the body has %.80q", read, sent)
			}
		})
	}
	return err
}

// inJSON follows uses into text that the policy decodes itself, which may well be no JSON.
func (k keyCheck) inJSON(text []byte, uses ...opa.Use) error {
	if len(uses) == 0 || !json.Valid(text) {
		return nil
	}
	decoded, err := payload.DecodeJSON(text)
	var value ast.Value
	if err == nil {
		value, err = ast.InterfaceToValue(decoded)
	}
	if err != nil {
		return fmt.Errorf("JSON, but %w", err)
	}
	for i := 0; err == nil && i < len(uses); i++ {
		err = k.inValue(value, uses[i])
	}
	return err
}

func eachMember(value ast.Value, visit func(key string, member ast.Value)) {
	if members, isObject := value.(ast.Object); isObject {
		members.Foreach(func(key, member *ast.Term) {
			text, _ := key.Value.(ast.String)
			visit(string(text), member.Value)
		})
	}
}
