package harness

import (
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/base/devca"
)

// Identities in the mesh of manifests/envoy.
const (
	GatewayID = "spiffe://cluster.local/ns/edge/sa/gateway"
	SidecarID = "spiffe://cluster.local/ns/shop/sa/orders"
)

// EnvoyOptions choose a file of manifests/envoy and where its clusters point.
type EnvoyOptions struct {
	// Manifest is "edge.yaml" (the default), "gateway.yaml" or "sidecar.yaml".
	Manifest string
	// Keyway is the address of the check server, or "unix://path".
	Keyway string
	// Upstream is the address of the backend, or of a gateway's sidecar. Default: a new echo Backend.
	Upstream string
	// ClientCAs are the CAs that Envoy accepts from clients. Default: the Lab's.
	ClientCAs []*devca.KeyPair
	// Mesh is the mesh certificate of a gateway or sidecar. Its issuer is the mesh's CA.
	Mesh *devca.KeyPair
	// Edits are a test's departures from the manifest.
	Edits []Edit
	// Workers is Envoy's number of worker threads. Default: 1.
	Workers int
}

// Envoy is a real Envoy with one listener.
type Envoy struct {
	*Process
	Address string
	// Backend is nil if EnvoyOptions named an Upstream.
	Backend *Backend

	lab       *Lab
	mesh      bool
	plaintext bool
}

// Edge starts manifests/envoy/edge.yaml between keyway and a new echo Backend.
func (l *Lab) Edge(keyway *Keyway, edits ...Edit) *Envoy {
	l.Helper()
	return l.Envoy(EnvoyOptions{Keyway: keyway.GRPC, Edits: edits})
}

// Envoy starts a file of manifests/envoy, changed only in its addresses and by Edits.
func (l *Lab) Envoy(options EnvoyOptions) *Envoy {
	l.Helper()
	manifest := cmp.Or(options.Manifest, "edge.yaml")
	dir := l.unique(strings.TrimSuffix(manifest, ".yaml"))
	clientCAs := options.ClientCAs
	if clientCAs == nil {
		clientCAs = []*devca.KeyPair{l.CA}
	}
	l.Write(dir+"/ca.pem", string(devca.Bundle(clientCAs...)))
	l.WritePair(dir+"/server", l.Server)
	if options.Mesh != nil {
		l.WritePair(dir+"/mesh", options.Mesh)
		l.Write(dir+"/mesh-ca.pem", string(options.Mesh.Issuer.CertPEM()))
	}
	return l.EnvoyIn(l.Path(dir), l.Source("manifests/envoy/"+manifest), options)
}

// EnvoyIn is Envoy for any file of that shape, run in a folder that already holds its certificates.
func (l *Lab) EnvoyIn(dir, file string, options EnvoyOptions) *Envoy {
	l.Helper()
	e := &Envoy{Address: l.FreeAddress(), lab: l, mesh: options.Manifest == "sidecar.yaml"}
	if options.Upstream == "" {
		e.Backend = l.Backend()
		options.Upstream = e.Backend.Address
	}
	config, err := parseObject(l.Read(file))
	l.Must(err)
	l.Must(readdress(config, e.Address, options))
	for _, edit := range options.Edits {
		l.Must(edit(config))
	}
	_, err = config.find(DownstreamTLS)
	e.plaintext = errors.Is(err, errNoSuchPart)
	text, err := json.Marshal(config)
	l.Must(err)

	command := exec.Command(l.Tool("envoy"), "-c", l.Write(l.unique("bootstrap")+".json", string(text)),
		"--concurrency", strconv.Itoa(cmp.Or(options.Workers, 1)), "--disable-hot-restart",
		"--log-level", "warn", "--file-flush-interval-msec", "10")
	command.Dir = dir
	e.Process = l.Start("envoy-"+strings.TrimSuffix(filepath.Base(file), ".yaml"), command)
	e.Await("listen", func() bool { return Listening(e.Address) })
	return e
}

// URL returns the listener's address as a client writes it.
func (e *Envoy) URL() string {
	if e.plaintext {
		return "http://" + e.Address
	}
	return "https://localhost:" + Port(e.Address)
}

// Do sends a request on a new connection.
func (e *Envoy) Do(r Request) Response {
	var config *tls.Config
	if !e.plaintext {
		config = e.lab.TLS(r.As)
		config.InsecureSkipVerify = e.mesh // a mesh certificate names no host
	}
	return send(e.Address, r, config)
}

// AccessRecord is a line of the access log of manifests/envoy.
type AccessRecord struct {
	RequestID string `json:"request_id"`
	Path      string `json:"path"`
	Status    int    `json:"status"`
	Details   string `json:"details"`
	// Keyway is the dynamic metadata of keyway's answer.
	Keyway map[string]any `json:"keyway"`
}

// Traced is Do, with the Reason from Envoy's access log. The request must get past the TLS handshake.
func (e *Envoy) Traced(r Request) Response {
	e.lab.Helper()
	response, _ := e.Trace(e, r)
	return response
}

// Trace sends a request to entry, which is e or a proxy before it, and waits for e to log it.
func (e *Envoy) Trace(entry *Envoy, r Request) (Response, AccessRecord) {
	e.lab.Helper()
	agent := "harness/" + rand.Text()
	r.Headers = append(slices.Clip(r.Headers), "User-Agent: "+agent)
	response := entry.Do(r)
	e.lab.Must(response.Err)
	var record AccessRecord
	e.Await("log the request", func() bool {
		for line := range strings.Lines(e.Log()) {
			if strings.Contains(line, agent) {
				return json.Unmarshal([]byte(line), &record) == nil
			}
		}
		return false
	})
	response.Reason, _ = record.Keyway["reason"].(string)
	return response, record
}
