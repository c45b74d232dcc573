// Package rego translates oslo.policy rules to Rego and evaluates them with OPA.
//
// The answers are those of oslo.policy, plus a third, [Unknown], for callers
// such as a proxy that know only part of the target. Authoring mistakes that
// oslo.policy lets through are errors here.
package rego
