package config

// Policy is a service's policy.
type Policy struct{}

func (*Policy) complete() error { return nil }
