// Package identity groups the answers to "who is calling": peer believes a
// certificate, authn maps it to a user, and token and signed verify tokens. A
// new kind of credential belongs here. What a caller may do does not.
package identity
