package store

import "context"

// Progress is told what a long operation is doing, and how much of that is done.
// total is zero where it is not known, and done too where nothing is counted. When
// the operation ends, it is doing "".
type Progress func(doing string, done, total int)

type progressKey struct{}

// WithProgress has the operations of a context report theirs, from any goroutine.
func WithProgress(ctx context.Context, report Progress) context.Context {
	return context.WithValue(ctx, progressKey{}, report)
}

func progressOf(ctx context.Context) Progress {
	if report, ok := ctx.Value(progressKey{}).(Progress); ok {
		return report
	}
	return func(string, int, int) {}
}
