package policy

import (
	"context"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/rego"
)

// nullIfUnread has a body be null where unread says that it was refused only because
// keyway did not get or decode it. The answer may not depend on it; see withUnreadBody.
func nullIfUnread(build builder, unread func(*extauthz.Request, error) bool) builder {
	return func(e *evaluation) (ast.Value, error) {
		value, err := build(e)
		if err != nil && unread(e.request(), err) {
			e.unreadBody = err
			return ast.Null{}, nil
		}
		return value, err
	}
}

// withUnreadBody judges the answer that a decision gave to a null in place of the body.
// A denial stands in the plugin's dialect. An allow stands only if any body would get it, with the same edits.
func (d *decisionCheck) withUnreadBody(ctx context.Context, input ast.Object, answer Answer, unread error) (Answer, error) {
	if answer.Verdict == rego.Deny && d.set.settings.Dialect == config.PluginDialect {
		answer.Caveat = reason.Of(unread).Detail
		return answer, nil
	}
	if answer.Verdict != rego.Allow {
		return Answer{}, unread
	}
	result, err := d.query.Eval(ctx, input)
	stands := err == nil
	query, bodies := d.query, [][]string{{"parsed_body"}}
	if !d.set.settings.IgnoreBuiltinErrors {
		query = query.Strict()
	}
	if d.input.has("request", "body") {
		bodies = append(bodies, []string{"request", "body"})
	}
	// Some body may reach an oslo check in doubt that the null did not.
	err = eachWay(func(assumed *opa.Assumptions) error {
		stands = stands && allowsAnyBody(ctx, query, input, bodies, result.Value, assumed)
		return nil
	})
	if !stands || err != nil {
		return Answer{}, unread
	}
	return answer, nil
}

// editsOfAllow are the keys that readObject reads of an allow.
var editsOfAllow = []string{
	"headers", "dynamic_metadata", "response_headers_to_add", "request_headers_to_remove", "query_parameters_to_set", "query_parameters_to_remove",
}

// allowsAnyBody reports whether OPA can show that a result does not depend on the unknown paths, which hold the body.
func allowsAnyBody(ctx context.Context, query *opa.Query, input ast.Object, unknown [][]string, result ast.Value, assumed *opa.Assumptions) bool {
	always := func(part *opa.Query, value ast.Value) bool {
		holds, err := part.Always(ctx, value, input, unknown, assumed)
		return holds && err == nil
	}
	if always(query, result) {
		return true
	}
	// A result may also be put together from a rule for each key.
	return always(query.Member("allowed"), ast.Boolean(true)) && !slices.ContainsFunc(editsOfAllow, func(key string) bool {
		left, err := query.Member(key).Remainder(ctx, input, unknown, assumed)
		return err != nil || slices.ContainsFunc(left.Input, func(read []string) bool {
			return slices.ContainsFunc(unknown, func(body []string) bool { return overlap(read, body) })
		})
	})
}
