package config

// Tokens lists other issuers of tokens.
type Tokens struct{}

func (*Tokens) complete() error { return nil }
