package opa

import "github.com/open-policy-agent/opa/v1/ast"

func (p *Program) RemembersToken(token, key, function string) bool {
	_, found := tokenCache{p.caches.values.tokens(), verifierOf(function, ast.StringTerm(key))}.Get(ast.NewArray(ast.StringTerm(token), ast.StringTerm(key)))
	return found
}
