// Orders is an example application behind Envoy and keyway. It holds no policy.
// The proxy cannot see who owns an order, so before deleting one it asks keyway's
// decision API. See docs/guides/decision-api.md.
package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

type order struct {
	ProjectID string `json:"project_id"`
	OwnerID   string `json:"owner_id"`
}

type shop struct {
	keyway string
	client *http.Client
	lastID atomic.Int64
	orders sync.Map // of order, by id
}

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "the address that only Envoy can reach")
	keyway := flag.String("keyway", "https://localhost:5000", "keyway's api.url")
	ca := flag.String("ca", "ca.pem", "the CA of keyway's certificate")
	cert := flag.String("cert", "orders.pem", "the certificate of this application's own user")
	key := flag.String("key", "orders.key", "that certificate's key")
	flag.Parse()

	client, err := newClient(*ca, *cert, *key)
	if err != nil {
		log.Fatal(err)
	}
	s := &shop{keyway: *keyway, client: client}
	http.HandleFunc("POST /v1/{project_id}/orders", s.create)
	http.HandleFunc("DELETE /v1/{project_id}/orders/{id}", s.delete)
	log.Fatal((&http.Server{Addr: *listen, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe())
}

func newClient(caFile, certFile, keyFile string) (*http.Client, error) {
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, err
	}
	pem, err := os.ReadFile(caFile)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", caFile)
	}
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{pair}}}
	return &http.Client{Transport: transport, Timeout: 10 * time.Second}, nil
}

// create needs no question: the proxy saw all that the rule reads.
func (s *shop) create(w http.ResponseWriter, r *http.Request) {
	id := strconv.FormatInt(s.lastID.Add(1), 10)
	s.orders.Store(id, order{ProjectID: r.PathValue("project_id"), OwnerID: r.Header.Get("X-User-Id")})
	w.Header().Set("Location", r.URL.EscapedPath()+"/"+id)
	w.WriteHeader(http.StatusCreated)
}

func (s *shop) delete(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	stored, _ := s.orders.Load(id)
	found, exists := stored.(order)
	if !exists || found.ProjectID != r.PathValue("project_id") {
		http.NotFound(w, r)
		return
	}
	switch allowed, err := s.ask(r.Context(), r.Header.Get("X-User-Id"), "orders:delete", id, found); {
	case err != nil:
		log.Print(err)
		http.Error(w, "Try again later.", http.StatusServiceUnavailable)
	case !allowed:
		http.Error(w, "You may not delete this order.", http.StatusForbidden)
	default:
		s.orders.Delete(id)
		w.WriteHeader(http.StatusNoContent)
	}
}

type entity struct {
	Type       string `json:"type,omitempty"`
	ID         string `json:"id,omitempty"`
	Name       string `json:"name,omitempty"`
	Properties order  `json:"properties,omitzero"`
}

// ask reports whether a rule lets a user at an order. Anything but a true decision is a no.
func (s *shop) ask(ctx context.Context, userID, rule, id string, about order) (bool, error) {
	question, err := json.Marshal(map[string]entity{
		"subject": {Type: "user", ID: userID}, "action": {Name: rule}, "resource": {Type: "order", ID: id, Properties: about},
	})
	if err != nil {
		return false, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, s.keyway+"/access/v1/evaluation", bytes.NewReader(question))
	if err != nil {
		return false, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := s.client.Do(request)
	if err != nil {
		return false, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		message, _ := io.ReadAll(response.Body)
		return false, fmt.Errorf("keyway answered %s: %s", response.Status, message)
	}
	var answer struct {
		Decision bool `json:"decision"`
	}
	err = json.NewDecoder(response.Body).Decode(&answer)
	return err == nil && answer.Decision, err
}
