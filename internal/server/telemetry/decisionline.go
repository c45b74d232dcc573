package telemetry

import (
	"cmp"
	"encoding/json"
	"strconv"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/route"
)

// maxField is the most of any one text that is logged.
const maxField = 2048

// appendDecision appends one line of the decision log. It is written by hand
// because reflection would cost more than the decision did.
func appendDecision(line []byte, request *extauthz.Request, outcome *decision.Outcome, question *decision.Question, start time.Time, took time.Duration) []byte {
	line = append(start.UTC().AppendFormat(append(line, `{"time":"`...), time.RFC3339Nano), '"')
	line = appendField(line, "request_id", request.Header("x-request-id"))
	line = appendField(line, "decision_id", outcome.DecisionID)
	line = appendField(line, "verdict", outcome.Verdict())
	line = appendNumber(line, "status", int64(cmp.Or(outcome.Status, outcome.Code.Status)))
	line = appendField(line, "reason", outcome.Reason)
	line = appendField(line, "detail", outcome.Detail)
	line = appendField(line, "method", request.Method)
	line = appendField(line, "host", request.Host)
	line = appendField(line, "path", loggedPath(request))
	line = appendField(line, "service", outcome.Service)
	line = appendField(line, "route", outcome.Route)
	line = appendField(line, "rule", outcome.Rule)
	line = appendField(line, "certificate", outcome.Certificate)
	if peer := outcome.Peer; peer != nil {
		line = appendField(line, "certificate_fingerprint", peer.Fingerprint())
		line = appendField(line, "certificate_serial", peer.Serial)
		line = appendField(line, "spiffe_id", peer.SPIFFEID)
	}
	if question != nil {
		line = appendQuestion(line, question)
	}
	if outcome.Caller != nil {
		line = appendCaller(line, outcome.Caller)
	} else {
		line = appendField(line, "user_id", outcome.UserID)
	}
	line = strconv.AppendUint(append(line, `,"revision":`...), outcome.Revision, 10)
	line = appendField(line, "policy_hash", outcome.PolicyHash)
	line = appendField(line, "bundle_revision", outcome.BundleRevision)
	line = appendNumber(line, "duration_us", took.Microseconds())
	return append(line, '}', '\n')
}

// appendQuestion leaves out the properties and the context, which may hold secrets.
func appendQuestion(line []byte, q *decision.Question) []byte {
	line = appendField(line, "asked_by", q.AskerID)
	line = appendField(line, "subject_id", q.Subject.ID)
	line = appendField(line, "action", q.Action.Name)
	line = appendField(line, "resource_type", q.Resource.Type)
	return appendField(line, "resource_id", q.Resource.ID)
}

func appendCaller(line []byte, caller *extauthz.Identity) []byte {
	line = appendField(line, "authentication", caller.Method)
	line = appendField(line, "user_id", caller.User.ID)
	line = appendField(line, "user_name", caller.User.Name)
	line = appendField(line, "project_id", caller.Project.ID)
	line = appendField(line, "domain_id", caller.Domain.ID)
	if caller.System {
		line = appendField(line, "system_scope", "all")
	}
	if caller.Service != nil {
		line = appendField(line, "service_user_id", caller.Service.User.ID)
	}
	line = append(line, `,"roles":[`...)
	for i, role := range caller.Roles {
		if i > 0 {
			line = append(line, ',')
		}
		line = appendText(line, role)
	}
	return append(line, ']')
}

// loggedPath leaves out the query, which may hold secrets.
func loggedPath(request *extauthz.Request) string {
	return clip(route.WithoutSecrets(request.Path))
}

func clip(text string) string { return text[:min(len(text), maxField)] }

func appendKey(line []byte, key string) []byte {
	return append(append(append(line, ',', '"'), key...), '"', ':')
}

func appendNumber(line []byte, key string, value int64) []byte {
	return strconv.AppendInt(appendKey(line, key), value, 10)
}

func appendField(line []byte, key, value string) []byte {
	if value == "" {
		return line
	}
	return appendText(appendKey(line, key), clip(value))
}

func appendText(line []byte, text string) []byte {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			quoted, _ := json.Marshal(text) // A string always marshals.
			return append(line, quoted...)
		}
	}
	return append(append(append(line, '"'), text...), '"')
}
