package access

import (
	"bytes"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/valyala/fastjson"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
)

// lineParser uses fastjson because encoding/json alone would take longer than a line may.
type lineParser struct {
	json fastjson.Parser
	line Logged
	// common has one copy of the texts that most lines share.
	common map[string]string
}

const maxCommon = 1 << 14

func (p *lineParser) shared(text []byte) string {
	known, found := p.common[string(text)]
	if !found {
		if p.common == nil || len(p.common) == maxCommon {
			p.common = map[string]string{}
		}
		known = string(text)
		p.common[known] = known
	}
	return known
}

// parse reports whether the text is a decision. It looks past what `kubectl logs`,
// a container runtime or the journal puts in front, and into Docker's wrapping.
func (p *lineParser) parse(text []byte) bool {
	value, err := p.json.ParseBytes(text[max(bytes.IndexByte(text, '{'), 0):])
	if err != nil || value.Type() != fastjson.TypeObject {
		return false
	}
	p.line = Logged{}
	value.GetObject().Visit(p.field)
	if wrapped := value.GetStringBytes("log"); p.line.verdict == "" && wrapped != nil {
		return p.parse(bytes.Clone(wrapped))
	}
	if p.line.reason == reason.NoRoles.Name && p.line.Scope == (Scope{}) {
		p.line.Scope = refusedScope(value.GetStringBytes("detail"))
	}
	return slices.Contains([]string{"allow", "deny", "shadow"}, p.line.verdict) && p.line.reason != ""
}

var noRoleOn = regexp.MustCompile(`^user "(?:[^"\\]|\\.)*" holds no role on (the system|project|domain) ?("(?:[^"\\]|\\.)*")?;`)

// refusedScope reads the scope of a no_roles denial from its detail, since a line has the fields only of a scope that was given.
func refusedScope(detail []byte) Scope {
	found := noRoleOn.FindSubmatch(detail)
	if found == nil {
		return Scope{}
	}
	switch id, _ := strconv.Unquote(string(found[2])); string(found[1]) {
	case "project":
		return Scope{ProjectID: id}
	case "domain":
		return Scope{DomainID: id}
	}
	return Scope{SystemScope: "all"}
}

func (p *lineParser) field(key []byte, value *fastjson.Value) {
	line := &p.line
	switch string(key) {
	case "time":
		_ = line.Time.UnmarshalText(value.GetStringBytes()) // A line without one is still a decision.
	case "request_id":
		line.RequestID = string(value.GetStringBytes())
	case "verdict":
		line.verdict = p.shared(value.GetStringBytes())
	case "reason":
		line.reason = p.shared(value.GetStringBytes())
	case "method":
		line.Method = p.shared(value.GetStringBytes())
	case "host":
		line.Host = p.shared(value.GetStringBytes())
	case "path":
		line.Path = string(value.GetStringBytes())
	case "service":
		line.service = p.shared(value.GetStringBytes())
	case "route":
		line.route = p.shared(value.GetStringBytes())
	case "authentication":
		line.way = config.Way(p.shared(value.GetStringBytes()))
	case "user_id":
		line.UserID = string(value.GetStringBytes())
	case "user_name":
		line.UserName = string(value.GetStringBytes())
	case "project_id":
		line.ProjectID = string(value.GetStringBytes())
	case "domain_id":
		line.DomainID = p.shared(value.GetStringBytes())
	case "system_scope":
		line.SystemScope = p.shared(value.GetStringBytes())
	case "service_user_id":
		line.serviceUserID = p.shared(value.GetStringBytes())
	case "asked_by":
		line.askedBy = p.shared(value.GetStringBytes())
	case "subject_id":
		line.subjectID = string(value.GetStringBytes())
	case "certificate":
		line.hasCertificate = true
	case "certificate_fingerprint":
		line.fingerprint = strings.ToLower(string(value.GetStringBytes()))
	case "certificate_serial":
		line.serial = strings.ToLower(string(bytes.TrimLeft(value.GetStringBytes(), "0")))
	case "spiffe_id":
		line.spiffeID = string(value.GetStringBytes())
	case "sample":
		line.sample = true
	case "roles":
		line.hasRoles = true
		for _, role := range value.GetArray() {
			line.roles = append(line.roles, p.shared(role.GetStringBytes()))
		}
	}
}
