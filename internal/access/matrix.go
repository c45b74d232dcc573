package access

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

// Matrix is a service's routes by role, in one scope. [Survey.WhoReaches] lists who holds a row.
type Matrix struct {
	Roles []directory.Role
	Rows  []MatrixRow
	// Notes say what the directory cannot know, and what the cells cannot show.
	Notes []string
}

// MatrixRow is one route of a Matrix.
type MatrixRow struct {
	Route
	// Anyone is the answer for a caller without credentials.
	Anyone Answer
	// Cells has an answer for each of Matrix.Roles, for a user who is granted that role alone and whom no rule names.
	Cells []Answer
}

// Matrix asks about every route of a service, for each global role and each of the scope's domain.
func (s *Survey) Matrix(ctx context.Context, service string, scope directory.Scope) (*Matrix, error) {
	if err := s.checkService(service); err != nil {
		return nil, err
	}
	if scope == (directory.Scope{}) {
		return nil, errors.New("nobody holds a role without a scope; name a project, a domain or the system")
	}
	stranger, err := s.inquirer.WithRoles(decision.Stranger(), scope, nil)
	if err != nil {
		return nil, errors.New(reason.Of(err).Detail)
	}
	matrix, id := &Matrix{}, stranger.Identity
	var callers []*decision.Supposed
	for role := range s.dir.AllRoles() {
		if id.Roles = s.dir.RoleNames(role.ID); len(id.Roles) > 0 && (role.DomainID == "" || role.DomainID == id.ProjectDomain.ID+id.Domain.ID) {
			matrix.Roles, callers = append(matrix.Roles, role), append(callers, s.inquirer.Stated(stranger.Principal, id))
		}
	}
	var endpoints []*decision.Endpoint
	var together []string
	for _, p := range s.patterns(service) {
		found := s.reach(ctx, p, nil)
		row := MatrixRow{Route: p.Route, Anyone: forAnyone(p.endpoint, found.answer())}
		var refused []combination
		for i, caller := range callers {
			found = s.reach(ctx, p, caller)
			if row.Cells = append(row.Cells, found.answer()); found.Rank() < 2 {
				refused = append(refused, combination{[]string{matrix.Roles[i].Name}, slices.Sorted(slices.Values(caller.Identity.Roles)), found.Rank()})
			}
		}
		for _, h := range combinations(refused) {
			id.Roles = h.roles
			if found = s.reach(ctx, p, s.inquirer.Stated(stranger.Principal, id)); found.Rank() > h.rank {
				together = append(together, fmt.Sprintf("%s for %s %s", h, p.Method, p.Path))
				break
			}
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		matrix.Rows, endpoints = append(matrix.Rows, row), append(endpoints, p.endpoint)
	}
	if matrix.Notes = notesOn(endpoints...); len(together) > 0 {
		matrix.Notes = append(matrix.Notes, fmt.Sprintf(
			"a caller with several roles, as from several groups, may get through where each of them alone is denied (routes: %d, such as %s)", len(together), together[0]))
	}
	return matrix, nil
}
