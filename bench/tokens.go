package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/keyway/keyway/integration/harness"
)

const apiSection = `listen: {grpc: "$grpc", admin: "$admin", api: "$api"}
api: {url: "https://$api", tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}}
`

// tokens has each caller fetch a bound token, and use that.
func (s starter) tokens() benchCase {
	c := s.keyway(s.redis, servicesSection(smallRoutes, "policy.yaml"), "", apiSection)
	clients, tokens := clientsOf(s.workload), make([]string, callers)
	api := func(caller int, request harness.Request) ([]byte, error) {
		code, body, err := send(clients[caller], "https://"+c.keyway.API, request)
		if err == nil && code != http.StatusOK {
			err = fmt.Errorf("%s answered %d: %s", request.Path, code, body)
		}
		return body, err
	}
	issue := func(caller int) (string, error) {
		var answer struct {
			Token string `json:"access_token"`
		}
		body, err := api(caller, harness.Request{
			Method: http.MethodPost, Path: "/v3/OS-OAUTH2/token", Body: "grant_type=client_credentials&client_id=" + userID(caller),
			Headers: []string{"Content-Type: application/x-www-form-urlencoded"},
		})
		if err == nil {
			err = json.Unmarshal(body, &answer)
		}
		return answer.Token, err
	}
	for caller := range tokens {
		var err error
		tokens[caller], err = issue(caller)
		s.lab.Must(err)
	}
	c.samples = s.samples(smallRoutes, tokens)
	c.afterwards = func() string {
		issued, issueErr := closedLoop(func(n uint64) error { _, err := issue(int(n % callers)); return err }, s.duration)
		validated, validateErr := closedLoop(func(n uint64) error {
			token := tokens[n%callers]
			_, err := api(int(n%callers), harness.Request{Path: "/v3/auth/tokens", Headers: []string{"X-Auth-Token: " + token, "X-Subject-Token: " + token}})
			return err
		}, s.duration)
		s.lab.Must(errors.Join(issueErr, validateErr))
		return fmt.Sprintf("The API issued %.0f tokens a second, and validated %.0f.", issued/s.duration.Seconds(), validated/s.duration.Seconds())
	}
	return c
}

// clientsOf returns an HTTP/2 client for each caller, with a connection that lasts.
func clientsOf(w *workload) []*http.Client {
	clients := make([]*http.Client, callers)
	for n := range clients {
		transport := &http.Transport{TLSClientConfig: w.lab.TLS(w.certificates[n]), ForceAttemptHTTP2: true, MaxConnsPerHost: 1}
		w.lab.Defer(transport.CloseIdleConnections)
		clients[n] = &http.Client{Transport: transport, Timeout: harness.Patience}
	}
	return clients
}

func send(client *http.Client, url string, r harness.Request) (statusCode int, body []byte, err error) {
	request, err := http.NewRequest(r.Method, url+r.Path, strings.NewReader(r.Body))
	if err != nil {
		return 0, nil, err
	}
	for _, line := range r.Headers {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Set(name, value)
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	return response.StatusCode, body, err
}
