package config

// Signed is offline verification.
type Signed struct{}

func (*Signed) complete() error { return nil }
