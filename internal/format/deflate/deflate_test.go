package deflate_test

import (
	"bytes"
	"compress/zlib"
	"crypto/sha256"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/format/deflate"
)

func TestDeflate(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "deflate")
}

// samples are PEM blocks like those in tokens, from tiny to several blocks and
// windows long, and lopsided text whose codes reach the limits on their length.
func samples() [][]byte {
	random := rand.New(rand.NewPCG(1, 2))
	texts := [][]byte{{}, []byte("a"), []byte("abcabcabc"), bytes.Repeat([]byte("a"), 70000)}
	for size := 1; size < 70000; size += 1 + size/3 {
		var body, lopsided []byte
		for len(body) < size {
			body = fmt.Appendf(body, `{"id": "%x", "url": "https://api-%d.example.org/v2"},`, random.Uint64(), random.IntN(9))
		}
		alphabet := random.Perm(128)
		for range size / 4 {
			lopsided = append(lopsided, byte(alphabet[random.IntN(1+random.IntN(1+random.IntN(128)))]))
		}
		texts = append(texts, pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: body[:size]}), append([]byte{}, lopsided...))
	}
	return texts
}

// The answer is recorded, because many systems now ship zlib-ng, which compresses
// differently. It is the SHA-256 of zlib.compress(sample, 6) for each sample in
// turn, from Python on zlib 1.2.13.
var _ = It("gives the bytes that zlib gave", func() {
	all := sha256.New()
	for _, text := range samples() {
		all.Write(deflate.Zlib(text))
	}
	Expect(hex.EncodeToString(all.Sum(nil))).To(Equal("3020291b91b1175ab4e6ca35c23aff229e258faac5c9178cced3bf82ab9d1462"))
})

// FuzzZlib checks that any input inflates to itself.
func FuzzZlib(f *testing.F) {
	f.Add([]byte("abcabcabcd\xff\x00\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, text []byte) {
		reader, err := zlib.NewReader(bytes.NewReader(deflate.Zlib(text)))
		if err != nil {
			t.Fatal(err)
		}
		if inflated, err := io.ReadAll(reader); err != nil || !bytes.Equal(inflated, text) {
			t.Fatalf("inflated to %q, %v", inflated, err)
		}
	})
}
