package textfile_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"golang.org/x/text/encoding/unicode"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/textfile"
)

func TestTextfile(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "textfile")
}

type record struct {
	At      textfile.Position `json:"-"`
	ID      string            `json:"id"`
	Names   []string          `json:"names"`
	Enabled *bool             `json:"enabled"`
	Port    int               `json:"port"`
	Labels  map[string]string `json:"labels"`
	Rules   json.RawMessage   `json:"rules"`
	Until   time.Time         `json:"until"`
}

func bind(name, text string) (record, error) {
	var r record
	documents, err := textfile.Parse(name, []byte(text))
	if err != nil {
		return r, err
	}
	Expect(documents).To(HaveLen(1))
	return r, textfile.Bind(name, documents[0], &r)
}

func utf16(order unicode.Endianness, mark unicode.BOMPolicy, text string) string {
	encoded, err := unicode.UTF16(order, mark).NewEncoder().String(text)
	if err != nil {
		panic(err)
	}
	return encoded
}

func write(content string) string {
	path := filepath.Join(GinkgoT().TempDir(), "file.pem")
	Expect(os.WriteFile(path, []byte(content), 0o600)).To(Succeed())
	return path
}

var _ = Describe("YAML and JSON", func() {
	const clean = "id: 007\nnames: [no, 1e3, España]\n"

	DescribeTable("gives the clean file's result",
		func(text string) {
			r, err := bind("f.yaml", text)
			Expect(err).NotTo(HaveOccurred())
			Expect(r.ID).To(Equal("007"))
			Expect(r.Names).To(Equal([]string{"no", "1e3", "España"}))
		},
		Entry("as it is", clean),
		Entry("with a BOM", "\uFEFF"+clean),
		Entry("joined from two files with a BOM", "\uFEFF"+strings.Replace(clean, "\n", "\r\n\uFEFF", 1)),
		Entry("beside values that only look like mistakes", clean+"labels: {a: /*, b: //host/path, c: \"\u00a0“c”\"}\nrules: “Quoted” words\n"),
		Entry("with CRLF", strings.ReplaceAll(clean, "\n", "\r\n")),
		Entry("with CR", strings.ReplaceAll(clean, "\n", "\r")),
		Entry("in UTF-16LE", utf16(unicode.LittleEndian, unicode.UseBOM, clean)),
		Entry("in UTF-16BE", utf16(unicode.BigEndian, unicode.UseBOM, clean)),
		Entry("in UTF-16 without a BOM", utf16(unicode.LittleEndian, unicode.IgnoreBOM, clean)),
		Entry("between empty documents", "---\n# note\n---\n"+clean+"---\n"),
		Entry("as tab-indented JSON with escapes", "{\n\t\"id\": \"007\",\n\t\"names\": [\"no\", 1e3, \"Espa\\u00f1a\"],\n\t\"labels\": {\"a\\/b\": \"\\ud83d\\ude00\"}\n}"),
		Entry("with merge keys", "<<: {id: other, names: [no, 1e3, España]}\nid: 007\n"),
	)

	DescribeTable("names file, line and cause",
		func(name, text, message string) {
			_, err := bind(name, text)
			Expect(err).To(MatchError(ContainSubstring(message)))
		},
		Entry("a code page", "f.yaml", "id: a\nnames: [Espa\xf1a]\n", "f.yaml:2: byte 0xF1 is not UTF-8; save the file as UTF-8"),
		Entry("NUL padding", "f.yaml", "id: abc\n\x00\x00", "f.yaml:2: the file holds a NUL byte"),
		Entry("tabs", "f.yaml", "labels:\n\ta: b\n", "f.yaml:2: YAML cannot be indented with tabs"),
		Entry("a missing comma", "f.yaml", "labels:\n  - {x: \"\" y}\n", "f.yaml:2: not valid YAML"),
		Entry("a Markdown fence", "f.yaml", "```yaml\nid: a\n```\n", "f.yaml:1: this is a Markdown fence"),
		Entry("a no-break space", "f.yaml", "labels:\n  a:\u00a0b\n  c: d\n", "f.yaml:2: this line has a no-break space"),
		Entry("a no-break space in a list", "f.yaml", "id: a\nnames: [a,\u00a0b]\n", `f.yaml:2: "\u00a0b" starts or ends with a no-break space`),
		Entry("a zero-width space after a key", "f.yaml", "labels:\n  a\u200b: b\n", `f.yaml:2: "a\u200b" starts or ends`),
		Entry("curly quotes", "f.yaml", "names:\n- “a”\n", "f.yaml:2: “a” has curly quotes"),
		Entry("curly quotes around a comma", "f.yaml", "names: [‘a,b’]\n", "f.yaml:1: ‘a has curly quotes"),
		Entry("a comment in JSON", "f.json", "{\n\t// note\n\t\"id\": \"a\"}", "f.json:2: not valid JSON"),
		Entry("a comment before JSON", "f.json", "// note\n{\n\"id\": \"a\"}", "f.json:1: neither JSON nor YAML has comments"),
		Entry("a comment that YAML would join to an item", "f.yaml", "{\"names\": [\"a\",\n// note\n\"b\"]}", "f.yaml:2: neither JSON nor YAML has comments"),
		Entry("a time without a zone", "f.yaml", "until: 2030-01-31 12:00:00\n", "f.yaml:1: until must be a time with its zone"),
		Entry("broken JSON", "f.json", "{\n\"id\": \"a\"\n\"port\": 1}", "f.json:3: not valid JSON"),
		Entry("a misspelt key", "f.yaml", "id: a\nnmaes: [b]\n", `f.yaml:2: unknown key "nmaes" in the document; did you mean "names"?`),
		Entry("a misspelt key in JSON", "f.json", "{\"id\": \"a\",\n\n\"prot\": 1}", `f.json:3: unknown key "prot"`),
		Entry("a key like no other", "f.yaml", "something: 1\n", "it takes enabled, id, labels, names, port, rules"),
		Entry("a repeated key", "f.yaml", "id: a\nid: b\n", `f.yaml:2: the key "id" is already set on line 1`),
		Entry("a repeated key in raw JSON", "f.json", `{"rules": {"a": 1, "a": 2}}`, `f.json:1: the key "a" is already set`),
		Entry("an unquoted template", "f.yaml", "id: {0}\n", "f.yaml:1: id must be text"),
		Entry("a word for a number", "f.yaml", "port: many\n", `port must be a whole number, not "many"`),
		Entry("a word for a boolean", "f.yaml", "enabled: maybe\n", "enabled must be true or false"),
		Entry("an empty item", "f.yaml", "names:\n- a\n-\n", "f.yaml:3: names has an empty item"),
		Entry("deep YAML", "f.yaml", "rules: "+strings.Repeat("[", 500)+strings.Repeat("]", 500), "deeper than the limit of 100"),
		Entry("deep JSON", "f.json", strings.Repeat("[", 500)+strings.Repeat("]", 500), "deeper than the limit of 100"),
		Entry("an alias inside its anchor", "f.yaml", "rules: &a [*a]\n", "inside its own anchor"),
	)

	DescribeTable("reads a time",
		func(text string) {
			Expect(bind("f.yaml", "until: "+text)).To(HaveField("Until", BeTemporally("==", time.Date(2030, 1, 31, 12, 0, 0, 0, time.UTC))))
		},
		Entry(nil, "2030-01-31T12:00:00.000Z"), Entry(nil, "2030-01-31 13:00:00+01:00"), Entry(nil, "2030-01-31T13:00:00+0100"),
	)

	It("refuses aliases that multiply", func() {
		text := "rules:\n- &a0 [x, x, x, x, x, x, x, x, x, x]\n"
		for i := range 30 {
			text += fmt.Sprintf("- &a%d [%s x]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 10))
		}
		_, err := bind("f.yaml", text)
		Expect(err).To(MatchError(ContainSubstring("aliases expand to more than the limit")))
	})

	It("reports every mistake at once", func() {
		_, err := bind("f.yaml", "port: x\nenabled: y2\nidd: z\n")
		Expect(err).To(MatchError(And(ContainSubstring("f.yaml:1"), ContainSubstring("f.yaml:2"), ContainSubstring("f.yaml:3"))))
	})

	It("takes one value for a list, records the position, and keeps numbers as written", func() {
		r, err := bind("f.yaml", "\nnames: one\nenabled: No\nrules: {a: 1.0, b: 007, c: [True, ~, '1']}\n")
		Expect(err).NotTo(HaveOccurred())
		Expect(r.Names).To(Equal([]string{"one"}))
		Expect(r.Enabled).To(HaveValue(BeFalse()))
		Expect(r.At).To(Equal(textfile.Position{File: "f.yaml", Line: 2}))
		Expect(string(r.Rules)).To(Equal(`{"a":1.0,"b":"007","c":[true,null,"1"]}`))
	})

	It("refuses a second document where one is wanted", func() {
		_, err := textfile.Single(write("id: a\n---\nid: b\n"))
		Expect(err).To(MatchError(ContainSubstring("file.pem:3: a second YAML document")))
	})

	It("refuses a file past the size limit without reading it", func() {
		path := write("")
		Expect(os.Truncate(path, textfile.MaxSize+1)).To(Succeed())
		Expect(textfile.Read(path)).Error().To(MatchError(ContainSubstring("larger than the limit of 512 MiB")))
	})
})

var _ = Describe("PEM", func() {
	ca := devca.Must(devca.NewCA(devca.Named("CA", "acme")))
	certificate, key := string(ca.CertPEM()), string(devca.Must(ca.KeyPEM()))

	DescribeTable("finds the certificate",
		func(content string) {
			Expect(textfile.Certificates(write(content))).To(ConsistOf(HaveField("Raw", ca.Cert.Raw)))
		},
		Entry("as it is", certificate),
		Entry("as DER", string(ca.Cert.Raw)),
		Entry("with a BOM and CRLF", "\uFEFF"+strings.ReplaceAll(certificate, "\n", "\r\n")),
		Entry("in UTF-16", utf16(unicode.LittleEndian, unicode.UseBOM, certificate)),
		Entry("amid text in a code page", "Bag Attributes\n friendlyName: Espa\xf1a\n"+certificate+"the end"),
		Entry("indented", strings.ReplaceAll(certificate, "\n", "\n    ")),
		Entry("on one line", strings.ReplaceAll(certificate, "\n", " ")),
		Entry("beside its key", key+certificate),
	)

	DescribeTable("never passes over damage",
		func(content, message string) {
			Expect(textfile.Certificates(write(content))).Error().To(MatchError(ContainSubstring(message)))
		},
		Entry("a second block cut short", certificate+certificate[:200], "has no END line"),
		Entry("a block cut in its first line", certificate+certificate[:14], "damaged BEGIN line"),
		Entry("a stray character", strings.Replace(certificate, "\nMII", "\nM*II", 1), "file.pem:1: the CERTIFICATE block is damaged"),
		Entry("a block whose first line is commented out", certificate+"# "+certificate, "block is commented out"),
		Entry("a key instead", key, "holds PRIVATE KEY, but no certificate"),
		Entry("nothing", "", "holds no certificate"),
	)

	It("reads keys and CRLs", func() {
		Expect(textfile.PrivateKey(write(certificate + key))).To(Equal(ca.Key))
		list := string(devca.Must(ca.CRL(time.Now().Add(time.Hour))))
		Expect(textfile.CRLs(write(list + strings.ReplaceAll(list, "X509 CRL", "CRL")))).To(HaveLen(2))
		Expect(textfile.PrivateKey(write(strings.ReplaceAll(key, "PRIVATE", "ENCRYPTED PRIVATE")))).Error().To(MatchError(ContainSubstring("is encrypted")))
	})
})

// FuzzParse holds the JSON reader to encoding/json, and the rest to not panicking.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{`{"a": [1, 2.5e3, "x\"\\", null, true], "b": {}}`, "a: &x [1]\nb: *x\n<<: {c: d}\n", "\xff\xfea\x00:\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		documents, err := textfile.Parse("f", text)
		if err != nil || len(documents) != 1 {
			return
		}
		_ = textfile.Bind("f", documents[0], &record{})
		written, err := textfile.JSON(documents[0])
		if err != nil {
			return
		}
		g := NewWithT(t)
		g.Expect(json.Valid(written)).To(BeTrue(), "%s", written)
		if json.Unmarshal(text, new(map[string]any)) == nil && strings.HasPrefix(string(text), "{") {
			g.Expect(written).To(MatchJSON(text))
		}
	})
}
