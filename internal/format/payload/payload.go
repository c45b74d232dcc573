// Package payload reads a request's body, and tells whether it is the one that the service will read.
package payload

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"strconv"
	"strings"

	"github.com/keyway/keyway/extauthz"
)

// PartialHeader is "true" or "false" in a check for which Envoy buffered a body.
const PartialHeader = "x-envoy-auth-partial-body"

// IsCut reports whether the headers show that the proxy sent less than the whole body.
func IsCut(request *extauthz.Request) bool {
	if request.Header(PartialHeader) == "true" {
		return true
	}
	// Envoy may call a body whole that it cut exactly at its limit, so the length counts too.
	declared := request.Header("content-length")
	if declared == "" {
		return len(request.Body) == 0 && request.Header("transfer-encoding") != ""
	}
	length, err := strconv.Atoi(declared)
	return err != nil || length > len(request.Body)
}

// MayBeWithheld reports whether a request that seems to have no body may have a
// streamed one. Envoy drops Transfer-Encoding, so unless it buffers bodies the two look alike.
func MayBeWithheld(request *extauthz.Request) bool {
	return IsExpected(request.Method) && len(request.Body) == 0 && request.Header("content-length") == "" && request.Header(PartialHeader) == ""
}

// IsExpected reports whether requests with this method usually have a body.
func IsExpected(method string) bool {
	return method == http.MethodPost || method == http.MethodPut || method == http.MethodPatch
}

// Check refuses a body that is not whole, or that the service would decode
// before it parses it. Its errors complete "… reads the body, but".
func Check(request *extauthz.Request) error {
	declared := request.Header("content-length")
	if IsCut(request) || declared != "" && declared != strconv.Itoa(len(request.Body)) {
		return fmt.Errorf("the proxy sent only %d bytes of it; set with_request_body and raise max_request_bytes", len(request.Body))
	}
	if len(request.Body) == 0 {
		return nil
	}
	if encoding := request.Header("content-encoding"); encoding != "" && encoding != "identity" {
		return errors.New("it has a Content-Encoding; send it uncompressed")
	}
	if contentType := request.Header("content-type"); contentType != "" {
		_, parameters, err := mime.ParseMediaType(contentType)
		if charset := strings.ToLower(parameters["charset"]); err != nil || charset != "" && charset != "utf-8" && charset != "utf8" {
			return errors.New("its Content-Type is malformed, or names a charset other than UTF-8")
		}
	}
	return nil
}

// MediaType returns a Content-Type in lower case and without its parameters.
func MediaType(contentType string) string {
	media, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(media))
}

// IsJSON reports whether a Content-Type is that of JSON.
func IsJSON(contentType string) bool {
	media := MediaType(contentType)
	return media == "application/json" || strings.HasSuffix(media, "+json")
}
