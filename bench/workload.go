package main

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const (
	callers      = 1000
	smallRoutes  = 40
	largeRoutes  = 2000
	largeUsers   = 100_000
	grantsEach   = 10 // of a user in the large directory
	usersEach    = 10 // of a project
	deniedShare  = 0.16
	sampleCount  = 1 << 14
	idMark       = "@@@@@@@@@@@@@@@@" // where a request's new resource id goes
	workloadHost = "orders.example.com"
)

// workload is the callers and what they ask. Even callers are members of their
// project and odd ones readers; a denial is another's project, or a reader's write.
type workload struct {
	lab          *harness.Lab
	certificates []*devca.KeyPair
}

func userID(n int) string    { return fmt.Sprintf("%032x", 0xa0000000+n) }
func projectID(n int) string { return fmt.Sprintf("%032x", 0xb0000000+n) }
func projectOf(user int) int { return user / usersEach }

func newWorkload(lab *harness.Lab) *workload {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	lab.Must(err)
	w := &workload{lab: lab}
	for n := range callers {
		spec := devca.Named(fmt.Sprint("user-", n), "acme")
		spec.Key = key
		w.certificates = append(w.certificates, lab.Issue(spec))
	}
	return w
}

// directoryFile gives each user a role on its own project, and further ones on others.
func directoryFile(users, grants int) string {
	var out strings.Builder
	list := func(key string, count int, item func(n int) string) {
		fmt.Fprintf(&out, "%q: [\n", key)
		for n := range count {
			if n > 0 {
				out.WriteString(",\n")
			}
			out.WriteString(item(n))
		}
		out.WriteString("],\n")
	}
	out.WriteString("{")
	list("projects", users/usersEach, func(n int) string {
		return fmt.Sprintf(`{"id": %q, "name": "project-%d", "domain_id": "acme"}`, projectID(n), n)
	})
	list("users", users, func(n int) string {
		return fmt.Sprintf(`{"id": %q, "name": "user-%d", "domain_id": "acme", "default_project_id": %q}`, userID(n), n, projectID(projectOf(n)))
	})
	list("assignments", users*grants, func(n int) string {
		user, further := n/grants, n%grants
		project := projectID((projectOf(user) + further*997) % (users / usersEach))
		return fmt.Sprintf(`{"role": %q, "user": %q, "project": %q}`, []string{"member", "reader"}[user%2], userID(user), project)
	})
	fmt.Fprintf(&out, `"domains": [{"id": "acme", "name": "acme"}],
"roles": [{"id": "reader", "name": "reader"}, {"id": "member", "name": "member", "implies": ["reader"]}],
"mappings": [{"id": "by-name", "rules": [{
  "local": [{"user": {"name": "{0}", "domain": {"name": "{1}"}, "type": "local"}}],
  "remote": [{"type": "SSL_CLIENT_S_DN_CN"}, {"type": "SSL_CLIENT_S_DN_O"}]}]}],
"identity_providers": [{"issuer": %q, "protocols": {"x509": "by-name"}}]}
`, harness.Issuer)
	return out.String()
}

// policyFile has a rule for each of the small case's routes. With readsID they
// read the resource id, so that no result can be used twice.
func policyFile(readsID bool) string {
	out := `"in_project": "project_id:%(project_id)s"` + "\n"
	if readsID {
		out = `"in_project": "user_id:%(id)s or project_id:%(project_id)s"` + "\n"
	}
	for kind := range smallRoutes / 2 {
		out += fmt.Sprintf(`"kind%d:get": "role:admin or (role:reader and rule:in_project)"`+"\n", kind)
		out += fmt.Sprintf(`"kind%d:update": "role:admin or (role:member and rule:in_project)"`+"\n", kind)
	}
	return out
}

// regoPolicy is policyFile(true), written in Rego.
const regoPolicy = `package orders

in_project if input.target.id == input.identity.user.id

in_project if input.target.project_id == input.identity.project.id

get if {
	"reader" in input.identity.roles
	in_project
}

update if {
	"member" in input.identity.roles
	in_project
}
`

func servicesSection(routes int, policy string) string {
	var out strings.Builder
	fmt.Fprintf(&out, "services:\n  - name: orders\n    hosts: [%s]\n    policy: {file: %s}\n    routes:\n", workloadHost, policy)
	for kind := range routes / 2 {
		for method, action := range map[string]string{"GET": "get", "PUT": "update"} {
			fmt.Fprintf(&out, `      - {method: %s, path: "/v1/{project_id}/kind%d/{id}", rule: "kind%d:%s"}`+"\n", method, kind, kind%(smallRoutes/2), action)
		}
	}
	return out.String()
}

func (w *workload) export(folder string) {
	w.lab.Must(os.MkdirAll(folder, 0o755))
	for name, text := range map[string]string{
		"directory.json": directoryFile(callers, 1), "policy.yaml": policyFile(false), "baseline.rego": baselinePolicy,
		"keyway.yaml": fmt.Sprintf("store: {files: [directory.json]}\ncertificates: {trusted_issuers: [%q]}\n", harness.Issuer) + servicesSection(smallRoutes, "policy.yaml"),
	} {
		w.lab.Must(os.WriteFile(filepath.Join(folder, name), []byte(text), 0o644))
	}
}

// sample is one request with its right answer.
type sample struct {
	caller  int
	request harness.Request
	allowed bool
	// wire is the encoded check; idAt are the places of idMark in it.
	wire []byte
	idAt []int
}

// samples draws requests over the given routes. With tokens, one for each caller, they carry those.
func (w *workload) samples(routes int, tokens []string) []sample {
	random := mathrand.New(mathrand.NewPCG(1, 2))
	samples := make([]sample, sampleCount)
	for i := range samples {
		s := &samples[i]
		s.caller, s.allowed = random.IntN(callers), random.Float64() >= deniedShare
		isMember, project, method := s.caller%2 == 0, projectOf(s.caller), "GET"
		switch {
		case s.allowed && isMember && random.IntN(2) == 0, !s.allowed && !isMember:
			method = "PUT"
		case !s.allowed:
			project = (project + 1) % (callers / usersEach)
		}
		s.request = harness.Request{
			As: w.certificates[s.caller], Method: method, Host: workloadHost,
			Path:    fmt.Sprintf("/v1/%s/kind%d/%s", projectID(project), random.IntN(routes/2), idMark),
			Headers: []string{"X-Project-Id: " + projectID(projectOf(s.caller)), "Accept: application/json", "User-Agent: bench/1.0"},
		}
		if tokens != nil {
			s.request.Headers[0] = "Authorization: Bearer " + tokens[s.caller]
		}
		var err error
		s.wire, err = proto.Marshal(asEnvoySends(s.request))
		w.lab.Must(err)
		for at := 0; bytes.Contains(s.wire[at:], []byte(idMark)); at += len(idMark) {
			at += bytes.Index(s.wire[at:], []byte(idMark))
			s.idAt = append(s.idAt, at)
		}
	}
	return samples
}

// asEnvoySends adds the fields that Envoy fills in for every check.
func asEnvoySends(request harness.Request) *authv3.CheckRequest {
	address := func(port uint32) *corev3.Address {
		return &corev3.Address{Address: &corev3.Address_SocketAddress{SocketAddress: &corev3.SocketAddress{
			Address: "127.0.0.1", PortSpecifier: &corev3.SocketAddress_PortValue{PortValue: port},
		}}}
	}
	check := request.CheckRequest()
	attributes := check.GetAttributes()
	attributes.Source = &authv3.AttributeContext_Peer{Address: address(51234), Principal: request.As.Cert.Subject.String()}
	attributes.Destination = &authv3.AttributeContext_Peer{Address: address(8443), Principal: "localhost"}
	attributes.MetadataContext, attributes.RouteMetadataContext = &corev3.Metadata{}, &corev3.Metadata{}
	attributes.Request.Time, attributes.Request.Http.Id = timestamppb.Now(), "12345678901234567890"
	for name, value := range map[string]string{
		":scheme": "https", "x-forwarded-proto": "https", "x-forwarded-for": "127.0.0.1", "x-request-id": "0b7c1f0e-5d0a-4c39-" + idMark,
	} {
		attributes.Request.Http.Headers[name] = value
	}
	return check
}

func resourceID(n uint64) []byte { return hex.AppendEncode(nil, binary.BigEndian.AppendUint64(nil, n)) }

// encode returns the sample as the nth check, with a resource id of its own.
func (s *sample) encode(n uint64) []byte {
	wire, id := bytes.Clone(s.wire), resourceID(n)
	for _, at := range s.idAt {
		copy(wire[at:], id)
	}
	return wire
}

// encodeAsStranger is encode with a certificate never seen before. Only its
// signature differs, which no server without the CA looks at.
func (s *sample) encodeAsStranger(n uint64) []byte {
	der := bytes.Clone(s.request.As.Cert.Raw)
	binary.BigEndian.PutUint64(der[len(der)-8:], n)
	request := s.request
	request.As = &devca.KeyPair{Cert: &x509.Certificate{Raw: der, Subject: s.request.As.Cert.Subject}}
	request.Path = strings.Replace(request.Path, idMark, string(resourceID(n)), 1)
	wire, err := proto.Marshal(asEnvoySends(request))
	exitOn(err)
	return wire
}
