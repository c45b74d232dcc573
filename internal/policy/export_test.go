package policy

import "context"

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
