package access

import (
	"cmp"
	"crypto/sha256"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
)

// logGaps is what no line of a log has.
const logGaps = policy.NoQuery | policy.NoHeaders | policy.NoBody | policy.NoConnection

// loggedCallers turns lines of a log back into questions and callers.
type loggedCallers struct {
	*Survey
	// extensions select each service by name. How it was selected is not logged.
	extensions map[string]map[string]string
	recent     map[loggedCaller]*decision.Supposed
	// serials are those of the blocks by issuer and serial. A line has no issuer.
	serials map[string]bool
}

type loggedCaller struct {
	userID string
	scope  Scope
	way    config.Way
}

// maxRecent bounds the callers that are remembered.
const maxRecent = 1 << 13

func (s *Survey) loggedCallers() loggedCallers {
	l := loggedCallers{s, map[string]map[string]string{}, map[loggedCaller]*decision.Supposed{}, map[string]bool{}}
	for block := range s.dir.Blocks() {
		if block.Serial != "" {
			l.serials[block.Serial] = true
		}
	}
	for _, name := range s.Services() {
		l.extensions[name] = s.inquirer.ForService(name)
	}
	return l
}

// question returns a line's request, or the denial that every caller now gets for it.
func (l *loggedCallers) question(line *Logged) (q question, err error) {
	q.request = &extauthz.Request{Method: line.Method, Host: line.Host, Path: line.Path, ContextExtensions: l.extensions[line.service]}
	if q.gaps = logGaps; line.serviceUserID != "" {
		q.gaps |= policy.NoServiceToken
	}
	q.endpoint, err = l.inquirer.Find(q.request)
	return q, err
}

// wayOf goes by the certificate for a caller who was refused before the way was logged.
func wayOf(line *Logged) config.Way {
	if line.way == "" && line.hasCertificate {
		return config.ByCertificate
	}
	return line.way
}

// fromDirectory reports whether a line's caller is a user to whom the directory gives roles.
// Another issuer's token has its own, and an ephemeral user has those of groups that are not logged.
func (l *loggedCallers) fromDirectory(line *Logged) bool {
	switch wayOf(line) {
	case config.ByCertificate, config.ByMetadata, config.ByKeywayToken:
		if len(line.UserID) != 2*sha256.Size || strings.Trim(line.UserID, "0123456789abcdef") != "" {
			return true
		}
		_, found := l.dir.User(line.UserID)
		return found
	default:
		return false
	}
}

// blocked refuses a line whose certificate is now blocked.
func (l *loggedCallers) blocked(line *Logged) bool {
	if !l.dir.HasBlocks() {
		return false
	}
	_, certain, _ := l.dir.CertificateBlock(directory.CertificateFacts{SHA256: line.fingerprint, SPIFFEIDs: []string{line.spiffeID}}.Traits())
	return certain
}

// asNow returns a line's caller as the directory has it now, or the denial.
func (l *loggedCallers) asNow(line *Logged) (*decision.Supposed, error) {
	if !l.fromDirectory(line) {
		return l.asLogged(line), authn.CheckUserBlock(l.dir, line.UserID)
	}
	key := loggedCaller{line.UserID, line.Scope, wayOf(line)}
	if caller := l.recent[key]; caller != nil {
		return caller, nil
	}
	who, err := l.inquirer.User(line.UserID)
	if err != nil {
		return nil, err
	}
	who.Way = key.way
	caller, err := l.inquirer.InScope(who, line.inDirectory())
	if err != nil {
		return nil, err
	}
	caller = l.inquirer.Stated(who, caller.Identity) // Its headers were sent before, and encoding them is much of a line's cost.
	if len(l.recent) == maxRecent {
		clear(l.recent)
	}
	l.recent[key] = caller
	return caller, nil
}

// asLogged returns a line's caller with the roles that it had. The directory fills in the names and domains that it can.
func (l *loggedCallers) asLogged(line *Logged) *decision.Supposed {
	who := decision.Principal{Way: wayOf(line), Gaps: policy.NoCertificate}
	domain := func(id string) extauthz.Ref {
		found, _ := l.dir.Domain(id)
		return extauthz.Ref{ID: id, Name: found.Name}
	}
	user, known := l.dir.User(line.UserID)
	if !known {
		who.Gaps |= policy.NoUserDetails
	}
	project, _ := l.dir.Project(line.ProjectID)
	identity := extauthz.Identity{
		User: extauthz.Ref{ID: line.UserID, Name: cmp.Or(line.UserName, user.Name)}, UserDomain: domain(user.DomainID), Email: user.Email,
		Project: extauthz.Ref{ID: line.ProjectID, Name: project.Name}, ProjectDomain: domain(project.DomainID),
		Domain: domain(line.DomainID), System: line.SystemScope != "", Roles: line.roles,
	}
	if known {
		identity.Groups = l.dir.GroupNames(directory.Subject{UserID: user.ID})
	}
	if line.ProjectID+line.DomainID != "" && project.Name+identity.Domain.Name == "" {
		who.Gaps |= policy.NoScopeDetails
	}
	return l.inquirer.Stated(who, identity)
}
