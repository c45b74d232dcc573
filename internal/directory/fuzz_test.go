package directory_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

// FuzzBlockSpelling checks that however a tool prints a serial or a fingerprint, it
// blocks that certificate, and that any text which is accepted ends in the stored form.
func FuzzBlockSpelling(f *testing.F) {
	for _, seed := range []string{"\x00\x9a\x01", "\x10", "serial=0A1B", "4096 (0x1000)", "(Negative)01:02", "12345678901234567890", `CN=CA\20`, "URI:spiffe://a.example/b", "SHA1 Fingerprint=" + strings.Repeat("AB:", 19) + "CD"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		const issuer = "CN=CA"
		expect := func(printed, want directory.Block) {
			if blocks, err := printed.Respelt(); !slices.Contains(blocks, want) {
				t.Fatalf("%#v gave %v, %v; want %v", printed, blocks, err, want)
			}
		}
		inBytes := func(raw []byte) []string {
			return []string{fmt.Sprintf("%X", raw), fmt.Sprintf("% x", raw), strings.ReplaceAll(fmt.Sprintf("% X", raw), " ", ":")}
		}
		sum := sha256.Sum256(raw)
		for _, printed := range append(inBytes(sum[:]), fmt.Sprintf("sha256 Fingerprint=%X", sum), base64.RawURLEncoding.EncodeToString(sum[:])) {
			expect(directory.Block{Fingerprint: printed}, directory.Block{Fingerprint: fmt.Sprintf("%x", sum)})
		}
		if serial := new(big.Int).SetBytes(raw); len(raw) > 0 && len(raw) <= 20 {
			for _, printed := range append(inBytes(raw), fmt.Sprintf("serial=%X", raw), fmt.Sprintf("%#x", serial), fmt.Sprintf("%d (%#[1]x)", serial)) {
				expect(directory.Block{Issuer: issuer, Serial: printed}, directory.Block{Issuer: issuer, Serial: serial.Text(16)})
			}
		}
		text := string(raw)
		for _, typed := range []directory.Block{{Fingerprint: text}, {SPIFFEID: text}, {Issuer: issuer, Serial: text}, {Issuer: text, Serial: "0x1"}} {
			blocks, _ := typed.Respelt()
			for _, stored := range blocks {
				again := stored
				if stored.Serial != "" {
					again.Serial = "0x" + stored.Serial
				}
				if expect(again, stored); strings.Trim(stored.Serial+stored.Fingerprint, "0123456789abcdef") != "" {
					t.Fatalf("%#v is stored as %#v", typed, stored)
				}
			}
		}
	})
}

// FuzzTime checks the times and lengths that people type against the standard library.
func FuzzTime(f *testing.F) {
	for _, seed := range []string{"2030-01-31T17:00:00Z", "2030-01-31 18:00 +01:00", "2030-01-31t17:00:00.5 utc", "2030-01-31", "30d", "1h30m"} {
		f.Add(seed)
	}
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	f.Fuzz(func(t *testing.T, text string) {
		got, err := directory.ParseTime(text)
		if want, strictErr := time.Parse(time.RFC3339, text); strictErr == nil && !got.Equal(want) || err == nil && got.IsZero() {
			t.Fatalf("%q gave %v, %v", text, got, err)
		}
		end, err := directory.EndAfter(text, now)
		if err != nil {
			return
		}
		past, err := directory.ParsePast(text, now)
		if length, strictErr := time.ParseDuration(text); end.Before(now) || err != nil || (now.Sub(past)-end.Sub(now)).Abs() >= time.Second || strictErr == nil && now.Sub(past) != length {
			t.Fatalf("%q ends at %v, and began at %v (%v)", text, end, past, err)
		}
	})
}
