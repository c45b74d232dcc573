package policy

import (
	"context"

	"github.com/keyway/keyway/internal/config"
)

// EvaluateFresh is Evaluate without the memo.
func (c *Check) EvaluateFresh(ctx context.Context, question Question) (Answer, error) {
	e := newEvaluation(question)
	defer e.release()
	return c.answer(ctx, e, (*Check).fresh)
}

// Remembered counts the entries of the memo.
func (s *Set) Remembered() int { return len(s.memo.recent) + len(s.memo.old) }

// InputPaths lists the parts of the input that a Rego decision builds.
func (c *Check) InputPaths() [][]string {
	var paths [][]string
	for _, part := range c.kind.(*decisionCheck).input {
		paths = append(paths, part.path)
	}
	return paths
}

// RunnerOf returns a function that runs work as an evaluation, and how many may run at once.
func RunnerOf(settings config.Policy, work func()) (run func(context.Context) error, slots int) {
	r := newRunner("work", settings)
	return func(ctx context.Context) error {
		_, err := r.run(ctx, &evaluation{}, func(context.Context, *evaluation) (Answer, error) {
			work()
			return Answer{}, nil
		})
		return err
	}, cap(r.slots)
}
