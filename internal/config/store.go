package config

// Store is where the directory is kept.
type Store struct{}

func (*Store) complete() error { return nil }
