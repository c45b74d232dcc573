package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const order = "/v1/shop/orders/7"

// outcome is what a scene must come to.
type outcome struct {
	status int
	reason string
	// roles is X-Roles at the backend. Only an allowed request has it.
	roles string
}

var allowedAsMember = outcome{http.StatusOK, "allowed", "member,reader"}

func (d *demo) showCertificates() {
	heading("alex has a certificate for CN=alex,O=acme, and is made a member of the project shop.")
	d.change("grant", http.StatusOK)
	seen := d.show(harness.Request{As: d.alex, Path: order}, allowedAsMember)
	printHeaders(seen, "X-Identity-Status", "X-User-Id", "X-User-Domain-Name", "X-Project-Id", "X-Roles")

	heading("The wrong project: alex has no role in bank.")
	d.show(harness.Request{As: d.alex, Path: "/v1/bank/orders/7"}, outcome{status: http.StatusUnauthorized, reason: "no_roles"})

	heading("An untrusted CA: the same name, from an issuer that is not in trusted_issuers.")
	d.show(harness.Request{As: d.outsider, Path: order}, outcome{status: http.StatusUnauthorized, reason: "untrusted_issuer"})
	explained := d.keyway.Run("explain", "--cert", "outsider.pem", "GET", order)
	if explained.Code != 1 {
		d.lab.Fatalf("explain did not deny: %+v", explained)
	}
	fmt.Printf("  $ keyway explain -c keyway.yaml --cert outsider.pem GET %s\n", order)
	for line := range strings.Lines(explained.Stdout) {
		fmt.Print("    ", line)
	}

	heading("A forged X-Roles: it is replaced, and the policy never sees it.")
	forged := harness.Request{As: d.alex, Path: order, Headers: []string{"X-Roles: admin"}}
	printHeaders(d.show(forged, allowedAsMember), "X-Roles")
	forged.Method = http.MethodDelete
	d.show(forged, outcome{status: http.StatusForbidden, reason: "policy_denied"})
}

func (d *demo) showStolenToken() {
	heading("alex trades the certificate for a token, which is bound to it.")
	issued := d.lab.Send(d.keyway.API, harness.Request{
		As: d.alex, Method: http.MethodPost, Path: "/v3/OS-OAUTH2/token",
		Headers: []string{"Content-Type: application/x-www-form-urlencoded"},
		Body:    "grant_type=client_credentials&client_id=alex",
	})
	var grant struct {
		Token string `json:"access_token"`
	}
	if json.Unmarshal([]byte(issued.Body), &grant) != nil || grant.Token == "" {
		d.lab.Fatalf("no token was issued: %+v", issued)
	}
	request := harness.Request{As: d.alex, Path: order, Headers: []string{"Authorization: Bearer " + grant.Token}}
	d.show(request, allowedAsMember)

	heading("A stolen token: it is no use with mallory's certificate, or with none.")
	for _, request.As = range []*devca.KeyPair{d.lab.User("mallory"), nil} {
		d.show(request, outcome{status: http.StatusUnauthorized, reason: "token_binding_mismatch"})
	}
}

func (d *demo) showRevocation() {
	heading("A role revoked while everything runs.")
	d.change("revoke", http.StatusUnauthorized)
	d.show(harness.Request{As: d.alex, Path: order}, outcome{status: http.StatusUnauthorized, reason: "no_roles"})
}

func changeRole(verb string) []string {
	return []string{"directory", verb, "--role", "member", "--user", "alex", "--project", "shop"}
}

// change grants or revokes alex's role, and waits until the server answers alex with status.
func (d *demo) change(verb string, status int) {
	fmt.Println("  $ keyway", strings.Join(changeRole(verb), " "), "-c keyway.yaml")
	d.keyway.MustRun(changeRole(verb)...)
	d.keyway.Await("see the "+verb, func() bool { return d.keyway.Ask(harness.Request{As: d.alex, Path: order}).Status == status })
}

// show sends a request through Envoy, prints the answer, and returns the headers that the backend saw.
func (d *demo) show(request harness.Request, want outcome) http.Header {
	response := d.envoy.Traced(request)
	line := cmp.Or(request.Method, http.MethodGet) + " " + request.Path
	for _, header := range request.Headers {
		const room = 30
		if len(header) > room {
			header = header[:room] + "..."
		}
		line += " with " + header
	}
	fmt.Printf("  %s -> %d %s (%s)\n", line, response.Status, http.StatusText(response.Status), response.Reason)
	got := outcome{response.Status, response.Reason, strings.Join(response.Upstream.Values("X-Roles"), ";")}
	if got != want || (response.Upstream != nil) != (want.status == http.StatusOK) {
		d.lab.Fatalf("expected %+v, got %+v: %s", want, got, response.Body)
	}
	return response.Upstream
}

func heading(text string) { fmt.Printf("\n%s\n", text) }

func printHeaders(seen http.Header, names ...string) {
	for _, name := range names {
		fmt.Printf("    the backend saw %s: %s\n", name, seen.Get(name))
	}
}
