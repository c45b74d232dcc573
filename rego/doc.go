// Package rego translates oslo.policy rules to Rego and evaluates Rego with OPA.
package rego
