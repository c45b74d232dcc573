package directory

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"unicode"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"github.com/keyway/keyway/internal/format/dn"
)

// Respelt reads a block whose fingerprint, issuer, serial or SPIFFE ID is as some
// tool printed it. It gives two blocks for a serial that can be read in two ways.
func (b Block) Respelt() ([]Block, error) {
	var errs [4]error
	if b.Fingerprint != "" {
		b.Fingerprint, errs[0] = parseFingerprint(b.Fingerprint)
	}
	if b.SPIFFEID != "" {
		b.SPIFFEID, errs[1] = parseSPIFFEID(b.SPIFFEID)
	}
	if b.Issuer != "" {
		name, err := dn.Parse(onOneLine(visible(b.Issuer)))
		if err != nil && strings.HasSuffix(strings.TrimRight(b.Issuer, "\r\n"), `\ `) {
			name, err = dn.Parse(visible(b.Issuer) + " ") // That space is part of the name.
		}
		b.Issuer, errs[2] = name.String(), err
	}
	serials := []string{""}
	if b.Serial != "" {
		serials, errs[3] = parseSerial(b.Serial)
	}
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	blocks := make([]Block, len(serials))
	for i, serial := range serials {
		b.Serial = serial
		blocks[i] = b
	}
	if err := b.Check(); err != nil {
		return nil, err
	}
	return blocks, nil
}

// visible drops the marks of direction that come with text copied from a Windows dialog.
func visible(text string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, text))
}

var escapeSeparators = strings.NewReplacer(",", `\,`, "+", `\+`, ";", `\;`)

// onOneLine joins a name that has a line for each part, as Windows and browsers show it.
func onOneLine(name string) string {
	if !strings.Contains(name, "\n") {
		return name
	}
	var parts []string
	for line := range strings.Lines(name) {
		if line = strings.Trim(line, " \t\r\n,"); !strings.ContainsAny(line, `"\`) {
			line = escapeSeparators.Replace(line)
		}
		if line != "" && !strings.EqualFold(strings.TrimRight(line, "=:"), "issuer") {
			parts = append(parts, line)
		}
	}
	return strings.Join(parts, ",")
}

var (
	printedLabel  = regexp.MustCompile(`(?i)^(?:(?:sha-?(?:1|256)|fingerprint|thumbprint|serial|number|cert|hash|x5t#s256)[ ()]*)+[=:]?\s*`)
	byteSeparator = regexp.MustCompile(`[\s\p{Z}:-]+`)
	decimalAndHex = regexp.MustCompile(`^-?\d+\s*\((-?0x[[:xdigit:]]+)\)$`)
)

func unlabelled(text string) string { return printedLabel.ReplaceAllString(visible(text), "") }

// The lengths of a SHA-1 and a SHA-256, in bytes.
const sha1Size, sha256Size = 20, 32

func parseFingerprint(text string) (string, error) {
	bare := unlabelled(text)
	sum, err := hex.DecodeString(byteSeparator.ReplaceAllString(bare, ""))
	if err == nil && (len(sum) == sha256Size || len(sum) == sha1Size) {
		return hex.EncodeToString(sum), nil
	}
	if err != nil && strings.Trim(bare, "0123456789abcdefABCDEF") != "" {
		// A token's x5t#S256.
		if sum, err = base64.RawURLEncoding.DecodeString(strings.TrimSuffix(visible(text), "=")); err == nil && len(sum) == sha256Size {
			return hex.EncodeToString(sum), nil
		}
	}
	return "", fmt.Errorf("%q is not a SHA-256 or SHA-1 fingerprint, which has 64 or 40 hex digits; `openssl x509 -noout -fingerprint -sha256` prints one", text)
}

// NeedsWholeCertificate reports whether the block can be matched only where the
// proxy forwards the certificate itself, and not just its hash.
func (b Block) NeedsWholeCertificate() bool {
	return len(b.Fingerprint) == 2*sha1Size || b.Fingerprint == "" && b.Serial != ""
}

// SerialText spells a serial number as a Block does. A negative one, which
// OpenSSL prints with a sign, is its encoded bytes, as Windows and browsers show.
func SerialText(serial *big.Int) string {
	if serial.Sign() >= 0 {
		return serial.Text(16)
	}
	size := new(big.Int).Not(serial).BitLen()/8 + 1
	return new(big.Int).Add(serial, new(big.Int).Lsh(big.NewInt(1), uint(8*size))).Text(16)
}

// longSerial is a number of digits from which a misreading is no other certificate's serial.
const longSerial = 16

// parseSerial reads hex, as tools print it in whole bytes. Bare digits may be
// decimal instead, so a long run of them is taken both ways.
func parseSerial(text string) ([]string, error) {
	bare := strings.ToLower(unlabelled(text))
	if both := decimalAndHex.FindStringSubmatch(bare); both != nil {
		bare = both[1]
	}
	bare, negative := strings.CutPrefix(strings.Replace(bare, "(negative)", "-", 1), "-")
	digits := byteSeparator.ReplaceAllString(strings.TrimPrefix(bare, "0x"), "")
	asHex, ok := new(big.Int).SetString(digits, 16)
	if !ok {
		return nil, fmt.Errorf("%q is not a serial number in hex; `openssl x509 -noout -serial` prints one", text)
	}
	asDecimal, ambiguous := new(big.Int).SetString(strings.ToLower(visible(text)), 10)
	switch {
	case negative:
		return []string{SerialText(asHex.Neg(asHex))}, nil
	case !ambiguous || asDecimal.Cmp(asHex) == 0:
	case len(digits) >= longSerial:
		return []string{asHex.Text(16), asDecimal.Text(16)}, nil
	case len(digits)%2 == 1:
		return nil, fmt.Errorf("the serial %s may be hex or decimal; write 0x%[1]s if it is hex, and 0x%x if it is decimal", digits, asDecimal)
	}
	return []string{asHex.Text(16)}, nil
}

func parseSPIFFEID(text string) (string, error) {
	id, err := spiffeid.FromString(strings.TrimPrefix(strings.TrimPrefix(visible(text), "URI:"), "URL="))
	switch {
	case err != nil:
		return "", fmt.Errorf("%q is not a SPIFFE ID such as spiffe://example.org/billing: %w", text, err)
	case id.Path() == "":
		return "", fmt.Errorf("%q is a trust domain, and a block names one workload; add its path, or disable the identity provider", text)
	}
	return id.String(), nil
}
