package integration_test

import (
	"net/http"
	"net/url"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const (
	tokenEndpoint = "/v3/OS-OAUTH2/token"
	apiListeners  = `listen: {grpc: "$grpc", admin: "$admin", api: "$api"}` + "\n"
	// apiSection ends inside the section, so a spec can append keys indented by two spaces.
	apiSection = apiListeners + `api:
  url: https://$api
  tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}
`
)

// postForm is a POST of parameters given as name and value in turn.
func postForm(as *devca.KeyPair, path string, namesAndValues ...string) harness.Request {
	form := url.Values{}
	for i := 0; i < len(namesAndValues); i += 2 {
		form.Add(namesAndValues[i], namesAndValues[i+1])
	}
	return harness.Request{As: as, Method: http.MethodPost, Path: path, Headers: []string{"Content-Type: application/x-www-form-urlencoded"}, Body: form.Encode()}
}

func tokenRequest(as *devca.KeyPair, clientID string, more ...string) harness.Request {
	return postForm(as, tokenEndpoint, append([]string{"grant_type", "client_credentials", "client_id", clientID}, more...)...)
}

func accessTokenIn(response harness.Response) string {
	GinkgoHelper()
	Expect(response.Status).To(Equal(http.StatusOK), "%v %s", response.Err, response.Body)
	return decodeJSON[struct {
		Token string `json:"access_token"`
	}](response.Body).Token
}

// bearerOrder is getOrder with a bearer token and no scope header.
func bearerOrder(as *devca.KeyPair, token string, headers ...string) harness.Request {
	return harness.Request{As: as, Path: "/v1/shop/orders/7", Headers: append([]string{"Authorization: Bearer " + token}, headers...)}
}

// subjectRequest asks /v3/auth/tokens about a token.
func subjectRequest(as *devca.KeyPair, method, token string, headers ...string) harness.Request {
	return harness.Request{As: as, Method: method, Path: "/v3/auth/tokens", Headers: append([]string{"X-Subject-Token: " + token}, headers...)}
}

func beOAuthError(status int, code string) types.GomegaMatcher {
	return And(HaveField("Status", status), HaveField("Body", ContainSubstring(`"error":"`+code+`"`)))
}

// beRefusedAsStolen matches Envoy.Traced's answer to a bound token without its certificate.
func beRefusedAsStolen() types.GomegaMatcher {
	return And(beDeniedFor(http.StatusUnauthorized, "token_binding_mismatch"),
		HaveField("Header", HaveKeyWithValue("Www-Authenticate", ConsistOf(ContainSubstring(`Bearer error="invalid_token"`)))))
}
