// Package payload reads a request's body, and tells whether it is the one that the service will read.
package payload

import (
	"errors"
	"fmt"
	"mime"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/keyway/keyway/extauthz"
)

// Check refuses a body that is not whole, or that the service would decode
// before it parses it. Its errors complete "… reads the body, but".
func Check(request *extauthz.Request) error {
	switch StateOf(request) {
	case NotSent:
		if request.Header("content-length") == "" {
			return errors.New("the proxy sent neither it nor its length; set with_request_body, and for a request that has none send Content-Length: 0 and use the gRPC listener")
		}
		fallthrough
	case Cut:
		return fmt.Errorf("the proxy sent only %d bytes of it, or it may go on past max_body_bytes; set with_request_body and raise max_request_bytes", len(request.Body))
	case Absent:
		return nil
	case Whole:
	}
	if encoding := request.Header("content-encoding"); encoding != "" && !strings.EqualFold(encoding, "identity") {
		return errors.New("it has a Content-Encoding; send it uncompressed")
	}
	if contentType := request.Header("content-type"); contentType != "" {
		media, parameters, err := mime.ParseMediaType(contentType)
		if err != nil || !readsAsUTF8(request.Body, media, parameters["charset"]) {
			return errors.New("its Content-Type is malformed, or names a charset other than UTF-8")
		}
	}
	return nil
}

var escapedBeyondASCII = regexp.MustCompile(`%[89A-Fa-f]`)

// readsAsUTF8 reports whether a charset makes no difference to a body. Java's clients label plain ASCII as ISO-8859-1.
func readsAsUTF8(body []byte, media, charset string) bool {
	switch strings.ToLower(charset) {
	case "", "utf-8", "utf8":
		return true
	case "us-ascii", "iso-8859-1", "windows-1252":
		// The parts of a multipart form may be files, and have charsets of their own.
		return media == "multipart/form-data" ||
			!slices.ContainsFunc(body, func(c byte) bool { return c >= utf8.RuneSelf }) && (IsJSON(media) || !escapedBeyondASCII.Match(body))
	}
	return false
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
