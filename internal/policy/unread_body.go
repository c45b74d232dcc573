package policy

import (
	"context"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/grpcbody"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/payload"
	"github.com/keyway/keyway/rego"
)

// nullIfUnread has parsed_body be null, as in opa-envoy-plugin, for a body that keyway
// did not get whole and for a gRPC message that it cannot decode. See withUnreadBody.
func nullIfUnread(build builder, descriptors *grpcbody.Descriptors) builder {
	return func(e *evaluation) (ast.Value, error) {
		value, err := build(e)
		if err != nil && (isUnseen(e.request()) || payload.IsGRPC(e.request(), descriptors)) {
			e.unreadBody = err
			return ast.Null{}, nil
		}
		return value, err
	}
}

// withUnreadBody judges the answer that a decision gave to a null in place of the body.
// A denial stands. An allow stands only if any body would get it, with the same edits.
func (d *decisionCheck) withUnreadBody(ctx context.Context, input ast.Object, answer Answer, unread error) (Answer, error) {
	if answer.Verdict == rego.Deny {
		answer.Caveat = reason.Of(unread).Detail
		return answer, nil
	}
	result, err := d.query.Eval(ctx, input)
	stands := err == nil && answer.Verdict == rego.Allow
	// Some body may reach an oslo check in doubt that the null did not.
	err = eachWay(func(assumed *opa.Assumptions) error {
		stands = stands && allowsAnyBody(ctx, d.query, input, result.Value, assumed)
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

// allowsAnyBody reports whether OPA can show that a result does not depend on parsed_body.
func allowsAnyBody(ctx context.Context, query *opa.Query, input ast.Object, result ast.Value, assumed *opa.Assumptions) bool {
	body := []string{"parsed_body"}
	unknown := [][]string{body}
	always := func(part *opa.Query, value ast.Value) bool {
		holds, _ := part.Always(ctx, value, input, unknown, assumed) // An error shows nothing.
		return holds
	}
	if always(query, result) {
		return true
	}
	// A result may also be put together from a rule for each key.
	return always(query.Member("allowed"), ast.Boolean(true)) && !slices.ContainsFunc(editsOfAllow, func(key string) bool {
		left, err := query.Member(key).Remainder(ctx, input, unknown, assumed)
		return err != nil || slices.ContainsFunc(left.Input, func(read []string) bool { return overlap(read, body) })
	})
}
