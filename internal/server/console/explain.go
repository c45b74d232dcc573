package console

import (
	"cmp"
	"encoding/pem"
	"errors"
	"net/http"
	"slices"
	"strings"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/access/probe"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/textfile"
)

const (
	// maxQuestion keeps a question's address within what the listener reads of a request's head.
	maxQuestion = 128 << 10
	// byHost is the choice of no service.
	byHost = "(by the URL's host)"
)

// question is the form of the Explain page.
type question struct {
	user, certificate, service, method, target, headers, body string
	// leftOut says what was not taken of the form: "credentials" or "certificate".
	leftOut string
}

// readQuestion drops the keys and credentials that were pasted, so that none reaches an address, a page or an issuer.
func readQuestion(value func(name string) string) question {
	q := question{
		user: value("user"), service: strings.TrimPrefix(value("service"), byHost), method: strings.TrimSpace(value("method")),
		target: strings.TrimSpace(value("target")), body: value("body"), leftOut: value("left_out"),
	}
	if pasted := strings.TrimSpace(value("certificate")); pasted != "" {
		chain, err := textfile.ParseCertificates("the certificate", []byte(pasted))
		if err != nil {
			q.leftOut = "certificate"
		}
		for _, certificate := range chain {
			q.certificate += string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw}))
		}
	}
	var headers []string
	for line := range strings.Lines(value("headers")) {
		if name, _, _ := strings.Cut(line, ":"); namesCredential(name) {
			q.leftOut = cmp.Or(q.leftOut, "credentials")
		} else if line = strings.TrimSpace(line); line != "" {
			headers = append(headers, line)
		}
	}
	q.headers = strings.Join(headers, "\n")
	if path, query, hasQuery := strings.Cut(q.target, "?"); hasQuery {
		pairs := strings.Split(query, "&")
		if kept := slices.DeleteFunc(slices.Clone(pairs), func(pair string) bool { return namesCredential(strings.Split(pair, "=")[0]) }); len(kept) < len(pairs) {
			q.target, q.leftOut = strings.TrimSuffix(path+"?"+strings.Join(kept, "&"), "?"), cmp.Or(q.leftOut, "credentials")
		}
	}
	return q
}

var credentialWords = []string{"authorization", "token", "cookie", "secret", "password", "api-key", "api_key", "apikey", "dpop", "assertion", "jwt"}

func namesCredential(name string) bool {
	return slices.ContainsFunc(credentialWords, func(word string) bool { return strings.Contains(strings.ToLower(name), word) })
}

// redirectExplain turns the posted form into the address of its answer.
func redirectExplain(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxQuestion)
	if err := r.ParseForm(); err != nil {
		Refuse(w, http.StatusBadRequest, "The form is too large, or cannot be read. Give a large body to `keyway explain` with `-d`.")
		return
	}
	q := readQuestion(r.PostForm.Get)
	Redirect(w, address("explain", "user", q.user, "certificate", q.certificate, "service", q.service, "method", q.method,
		"target", q.target, "headers", q.headers, "body", q.body, "left_out", q.leftOut))
}

func (v *visit) explain() page {
	if v.query.Has("denial") {
		return v.explainDenial()
	}
	p := page{section: explainSection, title: "Explain", lead: "Decide a request with the server's own code. Nothing is sent to the service."}
	q := readQuestion(v.query.Get)
	answer := card("", empty("Choose a user or paste a certificate, and give a request. Each stage of the decision then appears here, with what to change if one fails."))
	if q.target != "" {
		if request, assumed, err := v.requestOf(q); err != nil {
			p.status, answer = http.StatusBadRequest, problem(err)
		} else {
			answer = v.explanation(v.decide(request, assumed))
		}
	}
	p.body = h.Div(h.Class("split"), v.questionForm(q), h.Div(h.Class("stack"), g.If(q.target != "", h.Data("answered", "")),
		g.If(q.leftOut == "credentials", notices([]string{"Headers that hold credentials were left out. To explain a token, give it to keyway explain with -H."})), answer))
	return p
}

func (v *visit) requestOf(q question) (request *extauthz.Request, assumed decision.Assumption, err error) {
	asked := probe.Request{Method: cmp.Or(q.method, http.MethodGet), Target: q.target, Service: q.service, Body: q.body, BodyIsText: true}
	if q.headers != "" {
		asked.Headers = strings.Split(q.headers, "\n")
	}
	switch {
	case q.leftOut == "certificate":
		return nil, nil, errors.New("what was pasted holds no certificate that can be read; paste it from -----BEGIN CERTIFICATE----- to the end line")
	case q.user != "" && q.certificate != "":
		return nil, nil, errors.New("both a user and a certificate are given; clear one of them")
	case q.certificate != "":
		asked.Certificates, err = textfile.ParseCertificates("the certificate", []byte(q.certificate))
	case q.user != "":
		var id string
		id, err = v.resolve(directory.User{}, q.user)
		assumed = access.AsUser(id, v.Settings.AdminProject)
	}
	if err != nil {
		return nil, nil, err
	}
	request, err = asked.Build(v.Settings)
	return request, assumed, err
}

func (v *visit) questionForm(q question) g.Node {
	area := func(name, value, rows, example string) g.Node {
		return h.Textarea(h.Name(name), h.Rows(rows), h.Placeholder(example), h.SpellCheck("false"), g.Text(value))
	}
	services := v.serviceNames()
	if q.target == "" && q.service == "" && len(services) > 0 {
		q.service = services[0]
	}
	return card("", h.Form(h.Class("stack"), h.Method("post"), h.Action("explain"),
		h.H2(text("Caller")),
		field("User", input("user", q.user, h.List("users")), "A name, NAME@DOMAIN or an id. The user is taken to have authenticated."),
		suggestions("users", v.dir.Users(), func(u directory.User) string { return u.Name }),
		field("Or a certificate", area("certificate", q.certificate, "3", "-----BEGIN CERTIFICATE-----"), ""),
		h.H2(text("Request")),
		field("Service", choice("service", cmp.Or(q.service, byHost), append(services, byHost)...), ""),
		h.Div(h.Class("line"), field("Method", input("method", cmp.Or(q.method, http.MethodGet), h.Required()), ""),
			field("Path or URL", input("target", q.target, h.Required(), h.Placeholder("/v1/shop/orders/7")), "")),
		h.Details(g.If(q.headers+q.body != "", h.Open()), h.Summary(text("Scope, headers and body")), h.Div(h.Class("stack"),
			field("Headers", area("headers", q.headers, "2", "X-Project-Id: shop"), "One on each line."),
			field("Body", area("body", q.body, "2", ""), "It becomes part of the page's address."))),
		submit("Explain"),
	))
}
