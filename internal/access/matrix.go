package access

import (
	"context"
	"errors"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

// Matrix is a service's routes by role, in one scope. [Survey.WhoReaches] lists who holds a row.
type Matrix struct {
	Roles []directory.Role
	Rows  []MatrixRow
	// Notes say what the directory cannot know.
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
	for _, p := range s.patterns(service) {
		found := s.reach(ctx, p, nil)
		row := MatrixRow{Route: p.Route, Anyone: forAnyone(p.endpoint, found.answer())}
		for _, caller := range callers {
			found = s.reach(ctx, p, caller)
			row.Cells = append(row.Cells, found.answer())
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		matrix.Rows, endpoints = append(matrix.Rows, row), append(endpoints, p.endpoint)
	}
	matrix.Notes = notesOn(endpoints...)
	return matrix, nil
}
