package config

// API is the token endpoint and the Identity API.
type API struct{}

func (*API) complete() error { return nil }
