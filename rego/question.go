package rego

// Verdict is a policy's answer. The zero value denies.
type Verdict uint8

const (
	// Deny means that the policy refuses.
	Deny Verdict = iota
	// Allow means that the policy permits.
	Allow
	// Unknown means that the answer depends on something that was not
	// supplied, such as a stored attribute of the resource.
	Unknown
)

// String returns "deny", "allow" or "unknown".
func (v Verdict) String() string {
	switch v {
	case Allow:
		return "allow"
	case Unknown:
		return "unknown"
	default:
		return "deny"
	}
}

// Target holds what is known about the resource that a request acts on. Keys
// are flat, as in oslo.policy: the dots in "target.user.id" are part of the
// key. A value that is not known is left out.
type Target []Field

// Field is one entry of a [Target]. Value is the text that oslo.policy would
// compare, so a true boolean is "True".
type Field struct {
	Key, Value string
}

// Get returns the value of the first field with the given key.
func (t Target) Get(key string) (string, bool) {
	for i := range t {
		if t[i].Key == key {
			return t[i].Value, true
		}
	}
	return "", false
}
