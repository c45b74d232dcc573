package policy

import (
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
)

// Gaps is a set of things that a real request has and a question about access leaves open.
type Gaps uint16

// The gaps. A header that the question has is known in spite of NoHeaders.
const (
	NoMethod Gaps = 1 << iota
	NoHost
	NoPath
	NoQuery
	NoHeaders
	NoBody
	// NoConnection is what only Envoy knows: addresses, principals and metadata.
	NoConnection
	NoCertificate
	// NoUserID stands for any id that the rules do not name.
	NoUserID
	// NoUserDetails and NoScopeDetails are all but the id: names and domains.
	NoUserDetails
	NoScopeDetails
	NoServiceToken
)

// gapPlaces says where each gap lies in the input.
var gapPlaces = []struct {
	gap   Gaps
	name  string
	paths []string
}{
	{NoMethod, "the method", []string{"request.method", "attributes.request.http.method"}},
	{NoHost, "the host", []string{"request.host", "attributes.request.http.host"}},
	{NoPath, "the path", []string{"request.path", "parsed_path", "attributes.request.http.path"}},
	{NoQuery, "the query", []string{"request.query", "parsed_query", "attributes.request.http.path"}},
	{NoHeaders, "the headers", []string{"request.headers", "attributes.request.http.headers", "attributes.request.http.headerMap"}},
	{NoBody, "the body", []string{
		"request.body", "parsed_body", "truncated_body", "attributes.request.http.body", "attributes.request.http.rawBody", "attributes.request.http.size",
	}},
	{NoCertificate, "the certificate", []string{"certificate"}},
	{NoUserID, "the user's id", []string{"identity.user.id", "credentials.user_id", "credentials.token.user.id"}},
	{NoUserDetails, "the user's name or domain", []string{
		"identity.user.name", "identity.user.domain", "identity.groups", "identity.email", "credentials.token.user.name", "credentials.token.user.domain",
		"credentials.user_name", "credentials.user_domain_id", "credentials.user_domain_name",
	}},
	{NoScopeDetails, "the scope's name or domain", []string{
		"identity.project.name", "identity.project.domain", "identity.domain.name", "identity.is_admin_project",
		"credentials.token.project.name", "credentials.token.project.domain", "credentials.token.domain.name", "credentials.token.is_admin_project",
		"credentials.project_name", "credentials.tenant_name", "credentials.project_domain_id", "credentials.project_domain_name",
		"credentials.domain_name", "credentials.is_admin_project",
	}},
	{NoServiceToken, "the service token", []string{
		"identity.service", "credentials.service_user_id", "credentials.service_user_domain_id",
		"credentials.service_project_id", "credentials.service_project_domain_id", "credentials.service_roles",
	}},
	{NoConnection, "the connection", grpcOnly},
}

// openPlace is a path of the input whose value a question does not give.
type openPlace struct {
	path  []string
	doubt Doubt
}

func overlap(a, b []string) bool { return hasPrefix(a, b) || hasPrefix(b, a) }

// placesOf lists the gaps that lie in what a decision reads.
func (q *Inquirer) placesOf(gaps Gaps) (open []openPlace) {
	for _, place := range gapPlaces {
		for i := 0; gaps&place.gap != 0 && i < len(place.paths); i++ {
			path := strings.Split(place.paths[i], ".")
			for _, read := range q.decision.input {
				switch {
				case place.gap == NoHeaders && len(read.path) == len(path)+1 && hasPrefix(read.path, path):
					open = append(open, openPlace{read.path, ofHeader(read.path[len(path)])})
				case place.gap == NoHeaders && overlap(read.path, path):
					for _, doubt := range q.headersRead(place.paths[i]) {
						open = append(open, openPlace{path, doubt})
					}
				case overlap(read.path, path):
					open = append(open, openPlace{path, Doubt{Text: place.name}})
				}
			}
		}
	}
	return open
}

func ofHeader(name string) Doubt { return Doubt{Text: "the header " + name, header: name} }

// headersRead follows a decision that takes all the headers, as object.get does, to those that it reads.
func (q *Inquirer) headersRead(path string) (doubts []Doubt) {
	for _, use := range q.decision.reach.below(path, func(string) bool { return true }) {
		switch {
		case len(use.Path) > 0 && use.Path[0] != opa.SomeKey && use.Path[0] != opa.EveryKey:
			doubts = append(doubts, ofHeader(use.Path[0]))
		case len(use.Path) > 0 || use.Extent != opa.Named:
			return []Doubt{{Text: "the headers"}}
		}
	}
	return doubts
}

// gapsOf returns the gaps that the credential of an oslo check lies in.
func gapsOf(check *oslo.Check) (gaps Gaps) {
	compared := append([]string{"credentials"}, check.Path()...)
	for _, place := range gapPlaces {
		if len(compared) > 1 && slices.ContainsFunc(place.paths, func(path string) bool { return overlap(strings.Split(path, "."), compared) }) {
			gaps |= place.gap
		}
	}
	return gaps
}

// openCredential is one that an oslo check compares and a question may leave open.
type openCredential struct {
	check *oslo.Check
	gaps  Gaps
}

// undecided returns the caller without the credentials that gaps leave open.
// An open id stays, since it is one that matches nothing.
func (c *Caller) undecided(credentials []openCredential, gaps Gaps) *Caller {
	changed := c
	for _, open := range credentials {
		if open.gaps&gaps&^NoUserID != 0 {
			if changed == c {
				changed = NewCaller(c.identity, c.certificate)
				changed.partlyOpen = true
			}
			changed.slot(credentialFields[open.check.Credential()]).Store(&callerValue{value: oslo.Undecided{}, present: true})
		}
	}
	return changed
}
