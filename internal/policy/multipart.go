package policy

import (
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"regexp"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/format/payload"
)

var (
	// These find whatever some parser takes for the parameter, such as RFC 2231's name*.
	boundaryParameter = regexp.MustCompile(`(?i)boundary\s*[=*]`)
	nameParameter     = regexp.MustCompile(`(?i)\bname\s*[=*]`)
	// escapedName finds a backslash, single quotes or an encoded word, which only some parsers undo.
	escapedName = regexp.MustCompile(`\\|^'|=\?`)
)

// parseMultipart refuses a form that a service could divide, name or decode in another way.
func parseMultipart(contentType string, body []byte) (any, error) {
	_, parameters, err := mime.ParseMediaType(contentType)
	if err != nil {
		return nil, err
	} else if !hasOnce(contentType, boundaryParameter) {
		return nil, errors.New("its Content-Type does not give one plain boundary")
	}
	fields, reader := object{}, multipart.NewReader(bytes.NewReader(body), parameters["boundary"])
	for parts := 0; ; parts++ {
		field, err := reader.NextRawPart()
		switch {
		case err == io.EOF && bytes.Count(body, []byte("--"+parameters["boundary"])) > parts+1: //nolint:errorlint // See below.
			return nil, errors.New("its boundary also stands where only some services would see one")
		case err == io.EOF: //nolint:errorlint // A wrapped EOF means that the body was cut short.
			return fields, nil
		case err != nil:
			return nil, errors.New("it is not valid multipart/form-data")
		}
		value, err := readPart(field)
		if err != nil {
			return nil, err
		}
		if name := field.FormName(); name != "" {
			earlier, _ := fields[name].([]any)
			fields[name] = append(earlier, value)
		}
	}
}

func hasOnce(header string, parameter *regexp.Regexp) bool {
	found := parameter.FindAllString(header, 2)
	return len(found) == 1 && strings.HasSuffix(found[0], "=")
}

func readPart(field *multipart.Part) (any, error) {
	header := func(name string) string { return strings.ToLower(strings.Join(field.Header.Values(name), ";")) }
	disposition, name := header("Content-Disposition"), field.FormName()
	// Rack names a part that has no other name by its Content-ID.
	isNamed := strings.Contains(disposition, "name") || header("Content-ID") != ""
	_, charset, _ := strings.Cut(header("Content-Type"), "charset")
	switch {
	case isNamed && (name == "" || !hasOnce(disposition, nameParameter) || escapedName.MatchString(name)):
		return nil, errors.New("one of its parts does not have one plain name")
	case !slices.Contains([]string{"", "7bit", "8bit", "binary"}, header("Content-Transfer-Encoding")):
		return nil, errors.New("one of its parts has a Content-Transfer-Encoding; send it as it is")
	case field.FileName() == "" && !slices.Contains([]string{"", "utf-8", "utf8", "us-ascii", "iso-8859-1"}, strings.Trim(charset, `=" `)):
		return nil, errors.New("one of its fields names a charset other than UTF-8")
	}
	content, err := io.ReadAll(field)
	if err == nil && payload.IsJSON(header("Content-Type")) {
		return payload.DecodeJSON(content)
	}
	return string(content), err
}
