package token

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
)

type accessRuleBody struct {
	Service string `json:"service"`
	Method  string `json:"method"`
	Path    string `json:"path"`
}

// accessRules are the only requests that an application credential's token may
// make. A nil value allows every request.
type accessRules struct {
	rules []accessRule
	// catalogTypes is nil if the catalog was not fetched.
	catalogTypes []string
}

type accessRule struct {
	accessRuleBody
	path *regexp.Regexp
}

// newAccessRules returns nil for a token without restrictions. An empty list allows nothing.
func newAccessRules(body *KeystoneBody) *accessRules {
	if body.ApplicationCredential.AccessRules == nil {
		return nil
	}
	a := &accessRules{}
	for _, rule := range body.ApplicationCredential.AccessRules {
		if path, err := compilePath(rule.Path); err == nil {
			a.rules = append(a.rules, accessRule{rule, path})
		}
	}
	for _, service := range body.Catalog {
		a.catalogTypes = append(a.catalogTypes, service.Type)
	}
	return a
}

var wildcard = regexp.MustCompile(`\*\*|\*|\{[^}]*\}`)

// compilePath reads * and {name} as one segment and ** as anything. Unlike in
// auth_token, the rest stands for itself.
func compilePath(pattern string) (*regexp.Regexp, error) {
	expression, end := "(?s)^", 0
	for _, at := range wildcard.FindAllStringIndex(pattern, -1) {
		stands := "[^/]+"
		if pattern[at[0]:at[1]] == "**" {
			stands = ".*"
		}
		expression, end = expression+regexp.QuoteMeta(pattern[end:at[0]])+stands, at[1]
	}
	return regexp.Compile(expression + regexp.QuoteMeta(pattern[end:]) + "$")
}

func (a *accessRules) check(request *Request) error {
	switch {
	case a == nil:
		return nil
	case request.ServiceType == "":
		return reason.AccessRuleDenied.Deny("the token has access rules, which name services by type; give the service a type, such as compute")
	case a.catalogTypes != nil && !slices.Contains(a.catalogTypes, request.ServiceType):
		return reason.AccessRuleDenied.Deny("the token has access rules, and the service's type %q is not in its catalog, which has %q", request.ServiceType, a.catalogTypes)
	}
	escaped, _, _ := strings.Cut(request.Path, "?")
	path, err := url.PathUnescape(escaped)
	if err != nil || !slices.ContainsFunc(a.rules, func(rule accessRule) bool {
		return rule.Service == request.ServiceType && rule.Method == request.Method && rule.path.MatchString(path)
	}) {
		return reason.AccessRuleDenied.Deny("none of the %d access rules of the token's application credential allows %s %.200q on %s",
			len(a.rules), request.Method, escaped, request.ServiceType)
	}
	return nil
}
