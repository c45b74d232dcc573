package cms

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"io"
	"mime"
	"net/textproto"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
)

var errUnknownForm = errors.New("it is not CMS in PEM, DER or S/MIME form")

// Parse reads a message in any form that `openssl cms -sign` writes: DER, PEM or
// S/MIME, with or without its content.
func Parse(raw []byte) (*Message, error) {
	// A SEQUENCE longer than 127 bytes starts as no text does.
	if len(raw) > 1 && raw[0] == 0x30 && raw[1] >= 0x80 {
		return parseBER(raw)
	}
	if header, body := cutHeader(raw); header.Get("Content-Type") != "" {
		return parseMIME(header, body)
	}
	return parsePEM(raw)
}

func parsePEM(raw []byte) (*Message, error) {
	text, err := textfile.Decode("", raw)
	if err != nil {
		return nil, errUnknownForm
	}
	var found []*pem.Block
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CMS" || block.Type == "PKCS7" {
			found = append(found, block)
		}
	}
	switch len(found) {
	case 0:
		return nil, errUnknownForm
	case 1:
		return parseBER(found[0].Bytes)
	}
	return nil, errors.New("it holds several CMS messages; give one at a time")
}

// cutHeader returns nothing for text that is no MIME entity.
func cutHeader(entity []byte) (header textproto.MIMEHeader, body []byte) {
	reader := bufio.NewReader(bytes.NewReader(entity))
	header, err := textproto.NewReader(reader).ReadMIMEHeader()
	if err != nil {
		return nil, nil
	}
	body, _ = io.ReadAll(reader) // Reading memory cannot fail.
	return header, body
}

func parseMIME(header textproto.MIMEHeader, body []byte) (*Message, error) {
	kind, parameters, _ := mime.ParseMediaType(header.Get("Content-Type"))
	if kind != "multipart/signed" {
		return parseBase64(body)
	}
	// mime/multipart would take headers off the first part, and OpenSSL signs it whole.
	parts := bytes.Split(append([]byte("\n"), body...), []byte("\n--"+parameters["boundary"]))
	if len(parts) != 4 {
		return nil, errors.New("a multipart/signed message must have two parts, the content and the signature")
	}
	content, crlf := bytes.CutPrefix(parts[1], []byte("\r\n"))
	if crlf {
		content = bytes.TrimSuffix(content, []byte("\r"))
	} else {
		content = bytes.TrimPrefix(content, []byte("\n"))
	}
	_, signature := cutHeader(bytes.TrimLeft(parts[2], "\r\n"))
	message, err := parseBase64(signature)
	if err != nil {
		return nil, err
	}
	if err := message.Attach(content); err != nil {
		return nil, err
	}
	return message, nil
}

func parseBase64(body []byte) (*Message, error) {
	ber, err := base64.StdEncoding.DecodeString(strings.TrimSpace(string(body)))
	if err != nil {
		return nil, errors.New("its S/MIME signature is not base64")
	}
	return parseBER(ber)
}

// PEM wraps the DER of a message for `openssl cms -inform PEM`.
func PEM(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: der}) }

// SMIME wraps the DER of a message in the form that `openssl cms` reads by default.
func SMIME(der []byte) []byte {
	const header = "MIME-Version: 1.0\n" +
		"Content-Type: application/pkcs7-mime; smime-type=signed-data; name=\"smime.p7m\"\n" +
		"Content-Transfer-Encoding: base64\n\n"
	lines := bytes.SplitAfter(PEM(der), []byte("\n"))
	return append([]byte(header), bytes.Join(lines[1:len(lines)-2], nil)...)
}
