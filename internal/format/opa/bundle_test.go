package opa_test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"maps"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/open-policy-agent/opa/v1/bundle"
	"github.com/open-policy-agent/opa/v1/util"

	"github.com/keyway/keyway/internal/format/opa"
)

type files map[string]string

func (f files) with(name, text string) files {
	changed := maps.Clone(f)
	if changed[name] = text; text == "" {
		delete(changed, name)
	}
	return changed
}

func (f files) packed() []byte {
	var packed bytes.Buffer
	zipper := gzip.NewWriter(&packed)
	writer := tar.NewWriter(zipper)
	for name, text := range f {
		Expect(writer.WriteHeader(&tar.Header{Name: name, Size: int64(len(text)), Mode: 0o600})).To(Succeed())
		must(writer.Write([]byte(text)))
	}
	Expect(writer.Close()).To(Succeed())
	Expect(zipper.Close()).To(Succeed())
	return packed.Bytes()
}

// signed adds a signature made by OPA's own signer.
func (f files) signed(key, algorithm string) files {
	var listed []bundle.FileInfo
	for name, text := range f {
		var content any = []byte(text)
		if bundle.IsStructuredDoc(name) {
			content = nil
			Expect(util.Unmarshal([]byte(text), &content)).To(Succeed())
		}
		listed = append(listed, bundle.NewFile(name, hex.EncodeToString(must(must(bundle.NewSignatureHasher(bundle.SHA256)).HashFile(content))), "SHA-256"))
	}
	token := must(bundle.GenerateSignedToken(listed, bundle.NewSigningConfig(key, algorithm, ""), ""))
	return f.with(".signatures.json", string(must(json.Marshal(bundle.SignaturesConfig{Signatures: []string{token}}))))
}

func newKey() (private string, public crypto.PublicKey) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})), key.Public()
}

var _ = Describe("a bundle", func() {
	plain := files{".manifest": `{"revision": "r1", "roots": ["t", "lists/closed"]}`, "t.rego": "package t\nx := data.lists.closed", "lists/data.yaml": "closed: [a]\n"}
	var private string
	var signers opa.Signers
	BeforeEach(func() {
		_, retired := newKey()
		key, public := newKey()
		private, signers = key, opa.Signers{Keys: []crypto.PublicKey{retired, public}}
	})
	load := func(signers opa.Signers, bundles ...files) (*opa.Sources, error) {
		sources := opa.NewSources()
		for _, one := range bundles {
			read, err := opa.ReadBundle("b", one.packed(), signers)
			if err == nil {
				err = sources.AddBundle(read)
			}
			if err != nil {
				return nil, err
			}
		}
		return sources, nil
	}

	It("has the rules and data of hidden folders, as in OPA, but not what macOS and Kubernetes add", func() {
		packed := files{
			"t.rego": "package t\nx := [deny, data.lists[\".closed\"]]\ndefault deny := false", "/ci/.work/deny.rego": "package t\ndeny := true", "lists/.closed/data.json": "1",
			"._t.rego": "not Rego", "..2030_01_01/t.rego": "not Rego",
		}
		Expect(answer(must(opa.Compile(must(load(opa.Signers{}, packed)), opa.Options{})), "{}")).To(Equal(`[true, 1]`))
	})

	It("has the rules of a file that is only named like a test, as in OPA", func() {
		packed := files{
			"t.rego": "package t\nx := deny\ndefault deny := false", "ab_test.rego": "package t\ndeny := latest_version\ntest_denies if deny",
			"more_test.rego": "package t\nlatest_version := true", "t_test.rego": "package t\ntest_offline if http.send({}) with http.send as true",
		}
		Expect(answer(must(opa.Compile(must(load(opa.Signers{}, packed)), opa.Options{})), "{}")).To(Equal(`true`))
	})

	It("gives only the data that was signed", func() {
		// OPA hashes the first YAML document alone.
		extended := plain.signed(private, "ES256").with("lists/data.yaml", "closed: [a]\n---\nother: 1\n")
		for _, one := range []files{plain.signed(private, "ES256"), extended} {
			Expect(opa.ReadBundle("b", one.packed(), signers)).To(And(HaveField("Revision", "r1"), HaveField("Data", HaveKeyWithValue("lists", HaveLen(1)))))
			Expect(answer(must(opa.Compile(must(load(signers, one)), opa.Options{})), "{}")).To(Equal(`["a"]`))
		}
	})

	DescribeTable("is refused after a change to", func(name, text, message string) {
		Expect(load(signers, plain.signed(private, "ES256").with(name, text))).Error().To(MatchError(ContainSubstring(message)))
	},
		Entry(nil, "t.rego", "package t\nx := []", "t.rego: digest mismatch"),
		Entry(nil, "lists/data.yaml", "closed: []", "data.yaml: digest mismatch"),
		Entry(nil, ".manifest", `{"revision": "r2"}`, ".manifest: digest mismatch"),
		Entry(nil, "lists/data.yaml", "", `it lacks ["lists/data.yaml"]`),
		Entry(nil, "policy.yaml", "r: '@'", "policy.yaml not included"),
		Entry(nil, "./t.rego", "package t\nx := data.lists.closed", "t.rego not included"),
		Entry(nil, ".signatures.json", "", "it is not signed"),
		Entry(nil, ".signatures.json", "{}", "not that of a key in public_key_file"),
	)

	It("is refused under another key or scope, and with the public key as a shared secret", func() {
		stranger, _ := newKey()
		public := string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(signers.Keys[1]))}))
		wrongKey := MatchError(ContainSubstring("not that of a key"))
		Expect(load(signers, plain.signed(stranger, "ES256"))).Error().To(wrongKey)
		Expect(load(signers, plain.signed(public, "HS256"))).Error().To(wrongKey)
		signers.Scope = "prod"
		Expect(load(signers, plain.signed(private, "ES256"))).Error().To(wrongKey)
	})

	DescribeTable("is refused with", func(name, text, message string) {
		Expect(load(opa.Signers{}, plain.with(name, text))).Error().To(MatchError(ContainSubstring(message)))
	},
		Entry("a package outside its roots", "u.rego", "package tt\nx := 1", "the package of u.rego lies outside the manifest's roots"),
		Entry("a package above its roots", "u.rego", "package lists\nx := 1", "the package of u.rego lies outside"),
		Entry("data beside its roots", "lists/open/data.json", "[]", "the data at lists/open lies outside"),
		Entry("a key that looks like a root", "data.json", `{"lists/closed": 1}`, "lies outside"),
		Entry("no roots at all", ".manifest", `{"roots": []}`, "lies outside"),
		Entry("a file twice", "./t.rego", "package t", "holds it twice"),
		Entry("a delta", "patch.json", "{}", "takes whole bundles"),
	)

	It("is refused if it unpacks to too much", func() {
		member := files{"data.json": strings.Repeat(" ", 1<<20)}.packed()
		Expect(opa.ReadBundle("b", bytes.Repeat(member, 257), opa.Signers{})).Error().To(MatchError(ContainSubstring("limit of 256 MiB")))
	})

	It("shares no root with another", func() {
		other := files{".manifest": `{"roots": ["lists/open"]}`, "lists/open/data.json": "[]"}
		Expect(load(opa.Signers{}, plain, other)).Error().NotTo(HaveOccurred())
		Expect(load(opa.Signers{}, plain, other.with(".manifest", `{"roots": ["lists"]}`))).Error().To(MatchError(ContainSubstring(`its root "lists" overlaps`)))
		Expect(load(opa.Signers{}, plain, other.with(".manifest", ""))).Error().To(MatchError(ContainSubstring(`its root "" overlaps`)))
	})
})
