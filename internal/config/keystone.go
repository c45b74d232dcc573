package config

// Keystone is the source of a sync.
type Keystone struct{}

func (*Keystone) complete() error { return nil }
