package config

// Certificates says which client certificates are believed.
type Certificates struct{}

func (*Certificates) complete() error { return nil }
