// Package cases runs the requests and expected answers that an operator writes
// down, together with their Rego tests, against a configuration.
package cases

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/access/probe"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/textfile"
)

// testCase is a request and the answer that it should get. docs/guides/testing.md describes the keys.
type testCase struct {
	Position textfile.Position `json:"-"`
	Name     string            `json:"name"`

	Request       string            `json:"request"`
	Headers       map[string]string `json:"headers"`
	Body          json.RawMessage   `json:"body"`
	Service       string            `json:"service"`
	Destination   string            `json:"destination"`
	SourceAddress string            `json:"source_address"`

	Identity *identity `json:"identity"`
	Cert     string    `json:"cert"`
	XFCC     string    `json:"xfcc"`

	Expect        expectation       `json:"expect"`
	ExpectReason  string            `json:"expect_reason"`
	ExpectHeaders map[string]string `json:"expect_headers"`
}

// expectation is allow, defer, deny, or the status of a denial.
type expectation string

const (
	expectAllow expectation = "allow"
	expectDefer expectation = "defer"
	expectDeny  expectation = "deny"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (e *expectation) UnmarshalText(text []byte) error {
	*e = expectation(text)
	if status, _ := strconv.Atoi(string(text)); *e != expectAllow && *e != expectDefer && *e != expectDeny && http.StatusText(status) == "" {
		return fmt.Errorf("%q is not allow, deny, defer or an HTTP status", text)
	}
	return nil
}

// readCases reads a file that holds lists of cases.
func readCases(path string) ([]testCase, error) {
	documents, err := textfile.Documents(path)
	if err != nil {
		return nil, err
	}
	var all []testCase
	var errs []error
	for _, document := range documents {
		var found []testCase
		if err := textfile.Bind(path, document, &found); err != nil {
			errs = append(errs, err)
			continue
		}
		for i := range found {
			errs = append(errs, found[i].validate())
		}
		all = append(all, found...)
	}
	if err := errors.Join(errs...); err != nil || len(all) > 0 {
		return all, err
	}
	return nil, fmt.Errorf("%s: the file holds no cases; write a list such as [{request: GET /healthz, expect: allow}]", path)
}

func (c *testCase) validate() error {
	var reasons []string
	for _, code := range reason.All() {
		reasons = append(reasons, code.Name)
	}
	switch {
	case len(strings.Fields(c.Request)) != 2:
		return c.Position.Errorf("a case needs a request with a method and a path or URL, such as GET /v1/orders")
	case c.Expect == "":
		return c.Position.Errorf("a case needs expect: allow, deny, defer or an HTTP status")
	case c.ExpectReason != "" && !slices.Contains(reasons, c.ExpectReason):
		return c.Position.Errorf("there is no reason %q%s", c.ExpectReason, suggest.Hint(c.ExpectReason, reasons))
	case c.Cert != "" && c.XFCC != "", c.Identity != nil && c.Cert+c.XFCC != "":
		return c.Position.Errorf("a case has one caller; keep one of identity, cert and xfcc")
	case c.Identity != nil:
		if err := c.Identity.validate(); err != nil {
			return c.Position.Errorf("%w", err)
		}
	}
	return nil
}

func (c *testCase) title() string { return cmp.Or(c.Name, c.Request) }

// probe describes the request. Files are relative to the file of cases.
func (c *testCase) probe() probe.Request {
	beside := func(path string) string {
		if path == "" || filepath.IsAbs(path) {
			return path
		}
		return filepath.Join(filepath.Dir(c.Position.File), path)
	}
	words := strings.Fields(c.Request)
	request := probe.Request{Method: words[0], Target: words[1], CertFile: beside(c.Cert), XFCC: c.XFCC, Service: c.Service, Destination: c.Destination, SourceAddress: c.SourceAddress}
	for _, name := range slices.Sorted(maps.Keys(c.Headers)) {
		request.Headers = append(request.Headers, name+": "+c.Headers[name])
	}
	// Text is sent as it is, and anything else as JSON.
	if json.Unmarshal(c.Body, &request.Body) != nil {
		request.Body = string(c.Body)
	}
	if path, fromFile := strings.CutPrefix(request.Body, "@"); fromFile {
		request.Body = "@" + beside(path)
	}
	return request
}
