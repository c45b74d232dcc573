package cms

import (
	"bytes"
	"compress/zlib"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/keyway/keyway/internal/format/deflate"
)

const (
	// pkiPrefix is the base64 of a SEQUENCE of 256 to 16,383 bytes. Keystone's
	// clients know a PKI token by it, so anything longer has to be PKIZ.
	pkiPrefix  = "MII"
	pkizPrefix = "PKIZ_"

	// maxInflated bounds a PKIZ token's PEM.
	maxInflated = 256 << 10
)

// IsToken reports whether text starts as a PKI or PKIZ token does.
func IsToken(text string) bool {
	return strings.HasPrefix(text, pkiPrefix) || strings.HasPrefix(text, pkizPrefix)
}

// PKI spells the DER of a bare message as a PKI token.
func PKI(der []byte) string {
	return strings.ReplaceAll(base64.StdEncoding.EncodeToString(der), "/", "-")
}

// PKIZ spells the DER of a bare message as a PKIZ token.
func PKIZ(der []byte) string {
	return pkizPrefix + base64.URLEncoding.EncodeToString(deflate.Zlib(PEM(der)))
}

// ParseToken reads a PKI or PKIZ token.
func ParseToken(token string) (*Message, error) {
	message, err := decodeToken(token)
	switch {
	case err != nil:
		return nil, err
	case len(message.parsed.Signers[0].AuthenticatedAttributes) > 0:
		return nil, errors.New("it has signed attributes, so it is a message and not a token; sign tokens with openssl's -noattr")
	case message.Detached():
		return nil, errors.New("it has no content; sign tokens with openssl's -nodetach")
	}
	return message, nil
}

func decodeToken(token string) (*Message, error) {
	if !IsToken(token) {
		return nil, fmt.Errorf("it starts with neither %s nor %s", pkiPrefix, pkizPrefix)
	}
	encoded, compressed := strings.CutPrefix(token, pkizPrefix)
	encoded = strings.TrimRight(encoded, "=")
	if !compressed {
		ber, err := base64.RawStdEncoding.DecodeString(strings.ReplaceAll(encoded, "-", "/"))
		if err != nil {
			return nil, errors.New("it is not base64")
		}
		return parseBER(ber)
	}
	inflater, err := zlib.NewReader(base64.NewDecoder(base64.RawURLEncoding, strings.NewReader(encoded)))
	if err != nil {
		return nil, errors.New("it is not zlib data in base64")
	}
	inflated, err := io.ReadAll(io.LimitReader(inflater, maxInflated+1))
	switch {
	case err != nil:
		return nil, errors.New("its compressed data is damaged or cut short")
	case len(inflated) > maxInflated:
		return nil, fmt.Errorf("it inflates to more than %d kB", maxInflated>>10)
	case bytes.HasPrefix(inflated, []byte("-----")):
		return parsePEM(inflated)
	}
	return parseBER(inflated)
}
