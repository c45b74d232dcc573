package integration_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"slices"
	"strings"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/server/api"
)

// documentedAPI sends requests by their operationId, and holds both halves of each exchange to the document.
type documentedAPI struct {
	*regions
	routes map[string]*routers.Route
	called []string
}

func newDocumentedAPI(r *regions) *documentedAPI {
	document, err := openapi3.NewLoader().LoadFromFile(r.Source("docs/reference/openapi.yaml"))
	Expect(err).NotTo(HaveOccurred())
	Expect(document.Validate(context.Background())).To(Succeed())
	openapi3filter.RegisterBodyDecoder("application/x-pem-file", openapi3filter.RegisteredBodyDecoder("text/plain"))
	d := &documentedAPI{regions: r, routes: map[string]*routers.Route{}}
	for path, item := range document.Paths.Map() {
		for method, operation := range item.Operations() {
			d.routes[operation.OperationID] = &routers.Route{Spec: document, Path: path, PathItem: item, Method: method, Operation: operation}
		}
	}
	return d
}

// call expects the document to refuse a request exactly if the server answers 400.
func (d *documentedAPI) call(operation string, status int, body string, headers ...string) harness.Response {
	GinkgoHelper()
	route := d.routes[operation]
	Expect(route).NotTo(BeNil(), operation)
	path := strings.NewReplacer("{idp_id}", "p", "{protocol_id}", "x509", "{mapping_id}", "m").Replace(route.Path)
	if route.Operation.RequestBody != nil {
		for mediaType := range route.Operation.RequestBody.Value.Content {
			headers = append(headers, "Content-Type: "+mediaType)
		}
	}
	headers = append(headers, "OpenStack-System-Scope: all")
	response := d.Send(d.keyway.API, harness.Request{As: d.User("nova"), Method: route.Method, Path: path, Body: body, Headers: headers})
	Expect(response.Status).To(Equal(status), "%s: %s", operation, response.Body)

	request := httptest.NewRequestWithContext(context.Background(), route.Method, path, strings.NewReader(body))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	options := &openapi3filter.Options{IncludeResponseStatus: true, AuthenticationFunc: openapi3filter.NoopAuthenticationFunc}
	sent := &openapi3filter.RequestValidationInput{
		Request: request, Route: route, Options: options, PathParams: map[string]string{"idp_id": "p", "protocol_id": "x509", "mapping_id": "m"},
	}
	mistake := openapi3filter.ValidateRequest(context.Background(), sent)
	Expect(mistake != nil).To(Equal(status == http.StatusBadRequest), "%s: %v", operation, mistake)
	Expect(openapi3filter.ValidateResponse(context.Background(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: sent, Status: status, Header: response.Header, Body: io.NopCloser(strings.NewReader(response.Body)), Options: options,
	})).To(Succeed(), operation)
	if route.Operation.Responses.Status(status) != nil {
		d.called = append(d.called, operation)
	}
	return response
}

var _ = It("has an OpenAPI document that names every route, and fits a real exchange with each, the decision API's included", func() {
	d := newDocumentedAPI(startRegions())
	d.keyway.Stop()
	d.Write("admin.yaml", `{roles: [{id: admin, name: admin}], assignments: [{role: admin, user: nova, system: all}, {role: reader, user: nova, project: shop}]}`)
	d.keyway.Configure(strings.NewReplacer("api: {url:", "api: {authzen: {}, url:", "[directory.yaml]", "[directory.yaml, admin.yaml]").Replace(regionsConfig))
	d.keyway.Start()

	mounted, err := api.Routes()
	Expect(err).NotTo(HaveOccurred())
	var documented []string
	for _, route := range d.routes {
		documented = append(documented, route.Method+" "+route.Path)
	}
	Expect(documented).To(ConsistOf(slices.DeleteFunc(mounted, func(route string) bool {
		return strings.HasPrefix(route, "HEAD ") || strings.HasSuffix(route, "/") && route != "GET /"
	})))

	nova, get, record := subjectIs("nova"), actionIs("orders:get"), recordIs("7", inShop)
	Expect(d.call("evaluate", 200, objectOf(nova, get, record))).To(beDecided(true))
	Expect(d.call("evaluate", 200, objectOf(nova, get, recordIs("7"), `"context": {`+inShop+`}`))).To(beFalseFor("policy_unknown"))
	d.call("evaluate", 400, objectOf(anyUser, get, record))
	d.call("evaluate", 401, objectOf(nova, get, record), "X-Auth-Token: none")
	d.call("evaluateBatch", 200, objectOf(nova, get, record))
	d.call("evaluateBatch", 200, objectOf(nova, get, batchOf(record, recordIs("7", `"project_id": []`))))
	d.call("evaluateBatch", 400, objectOf(nova, get, record, batchOf(make([]string, 1001)...)))
	Expect(resultsIn(d.call("searchSubjects", 200, objectOf(anyUser, get, record, pageOf(1, ""))))).To(HaveLen(1))
	d.call("searchSubjects", 400, objectOf(anyUser, get, record, pageOf(-1, "")))
	d.call("searchResources", 200, objectOf(nova, get, anyRecord))
	Expect(resultsIn(d.call("searchActions", 200, objectOf(nova, record)))).NotTo(BeEmpty())

	d.call("listVersions", 300, "")
	d.call("logIn", 401, "")
	d.call("issueToken", 400, "grant_type=password")
	issue := func() string {
		return accessTokenIn(d.call("issueToken", 200, "grant_type=client_credentials&client_id=nova&scope=shop"))
	}
	token := issue()
	d.call("showToken", 200, "", "X-Subject-Token: "+token)
	d.call("introspectToken", 200, "token="+token)
	d.call("revokeToken", 200, "token="+token)
	d.call("deleteToken", 204, "", "X-Subject-Token: "+issue())

	d.Write("order.txt", "reboot\n")
	d.Output(exec.Command("openssl", "cms", "-sign", "-signer", "pki/east.pem", "-inkey", "pki/east.key", "-binary", "-in", "order.txt", "-out", "order.eml"))
	d.call("verifyMessage", 200, fmt.Sprintf(`{"message": %q, "domain_id": "east"}`, d.Read("order.eml")))

	for _, record := range [][2]string{
		{"Mapping", byNameMapping}, {"Provider", `{"identity_provider": {"enabled": true}}`}, {"Protocol", `{"protocol": {"mapping_id": "m"}}`},
	} {
		d.call("create"+record[0], 201, record[1])
		d.call("create"+record[0], 409, record[1])
		d.call("update"+record[0], 200, record[1])
		d.call("get"+record[0], 200, "")
	}
	for operation, route := range d.routes {
		if route.Method == http.MethodGet && !slices.Contains(d.called, operation) {
			d.call(operation, 200, "")
		}
	}
	for _, kind := range []string{"Protocol", "Provider", "Mapping"} {
		d.call("delete"+kind, 204, "")
	}
	for operation := range d.routes {
		Expect(d.called).To(ContainElement(operation))
	}
})
