package deflate_test

import (
	"bytes"
	"compress/zlib"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/deflate"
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
	for size := 1; size < 200000; size += 1 + size/12 {
		var body, lopsided []byte
		for len(body) < size {
			body = fmt.Appendf(body, `{"id": "%x", "url": "https://api-%d.example.org/v2"},`, random.Uint64(), random.IntN(9))
		}
		for range size / 4 {
			lopsided = append(lopsided, byte(min(127, 32+int(random.ExpFloat64()*float64(1+size%13)))))
		}
		texts = append(texts, pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: body[:size]}), append([]byte{}, lopsided...))
	}
	return texts
}

var _ = It("gives the bytes of the zlib that Python uses", func() {
	texts := samples()
	input, err := json.Marshal(texts)
	Expect(err).NotTo(HaveOccurred())
	python := exec.Command("python3", "-c", `import base64, json, sys, zlib
assert not hasattr(zlib, "ZLIBNG_VERSION") and "ng" not in zlib.ZLIB_RUNTIME_VERSION, "this needs a Python built on zlib, not zlib-ng"
json.dump([base64.b64encode(zlib.compress(base64.b64decode(t), 6)).decode() for t in json.load(sys.stdin)], sys.stdout)`)
	python.Stdin, python.Stderr = bytes.NewReader(input), GinkgoWriter
	output, err := python.Output()
	Expect(err).NotTo(HaveOccurred())
	var want [][]byte
	Expect(json.Unmarshal(output, &want)).To(Succeed())
	for i, text := range texts {
		Expect(bytes.Equal(deflate.Zlib(text), want[i])).To(BeTrue(), "sample %d, of %d bytes, differs", i, len(text))
	}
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
