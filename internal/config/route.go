package config

// Route is one kind of request.
type Route struct{}

func (*Route) complete() error { return nil }
