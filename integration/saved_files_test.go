package integration_test

import (
	"encoding/json"
	"encoding/pem"
	"slices"
	"strconv"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("files as people save them", func() {
	var lab *harness.Lab
	documents := []string{"keyway.yaml", "directory.yaml", "policy.yaml", "rules.yaml", "cases.yaml"}
	certificates := []string{"ca.pem", "alex.pem"}
	all := slices.Concat(certificates, documents)

	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		Expect(lab.Run("init", "shop")).To(succeed())
		lab.Write("shop/rules.yaml", "- remote: [{type: SSL_CLIENT_S_DN_CN}]\n  local: [{user: {name: 'Señor {0}'}}]\n")
		lab.Write("shop/cases.yaml", "- cert: alex.pem\n  request: POST /v1/shop/orders\n  headers: {X-Project-Id: shop}\n  expect: allow\n")
	})
	// results come from two commands that between them read every file.
	results := func() []harness.Result {
		return []harness.Result{
			lab.Run("test", "-c", "shop/keyway.yaml", "shop/cases.yaml"),
			lab.Run("mapping", "eval", "--rules", "shop/rules.yaml", "--cert", "shop/alex.pem"),
		}
	}
	resave := func(files []string, save func(string) string) {
		for _, file := range files {
			lab.Write("shop/"+file, save(lab.Read("shop/"+file)))
		}
	}
	replacing := func(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }
	issuerAs := func(printed string) func(string) string {
		return replacing(`"CN=Acme CA,O=acme"`, strconv.Quote(printed))
	}

	DescribeTable("give the clean files' result",
		func(files []string, save func(string) string) {
			clean, before := results(), lab.Read("shop/"+files[0])
			Expect(clean).To(HaveEach(succeed()))
			resave(files, save)
			Expect(lab.Read("shop/" + files[0])).NotTo(Equal(before))
			Expect(results()).To(Equal(clean))
		},
		Entry("with a BOM and CRLF", all, func(text string) string { return "\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n") }),
		Entry("in UTF-16", all, func(text string) string {
			return devca.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text))
		}),
		Entry("as JSON indented with tabs", documents, func(text string) string {
			var value any
			Expect(yaml.Unmarshal([]byte(text), &value)).To(Succeed())
			return string(devca.Must(json.MarshalIndent(value, "", "\t")))
		}),
		Entry("between empty YAML documents", documents, func(text string) string { return "---\n# note\n---\n" + text + "---\n" }),
		Entry("as several YAML documents", []string{"directory.yaml"}, replacing("\nroles:", "\n---\nroles:")),
		Entry("with ids that look like numbers and booleans", []string{"directory.yaml"},
			replacing("id: alex", "id: 007", "user: alex", "user: 007", "id: member", "id: 1e3", "role: member", "role: 1e3", "[member]", "[1e3]", "id: reader", "id: no", "[reader]", "[no]")),
		Entry("with text around PEM blocks", certificates, func(text string) string { return "subject=CN = alex\n" + text + "Bag Attributes\n" }),
		Entry("as DER", certificates, func(text string) string {
			block, _ := pem.Decode([]byte(text))
			return string(block.Bytes)
		}),
		Entry("with DNs as OpenSSL prints them", documents, issuerAs("issuer=O = acme, CN = Acme CA")),
		Entry("with DNs in OpenSSL's slash form", documents, issuerAs("/O=acme/CN=Acme CA")),
		Entry("with DNs as Windows and Java print them", documents, issuerAs("CN=Acme CA, O=acme")),
	)

	DescribeTable("or a message with file, line and cause",
		func(file, last, cause string) {
			lines := strings.Count(lab.Read("shop/"+file), "\n")
			resave([]string{file}, func(text string) string { return text + last })
			at := file + ":" + strconv.Itoa(lines+1+strings.Count(last, "\n")) + ": "
			Expect(results()).To(ContainElement(failWith(at + cause)))
		},
		Entry(nil, "keyway.yaml", "---\nstate_dir: other", "a second YAML document"),
		Entry(nil, "policy.yaml", "---\nother: role:admin", "a second YAML document"),
		Entry(nil, "rules.yaml", "---\n- local: []", "a second YAML document"),
		Entry(nil, "directory.yaml", "# Espa\xf1a", "byte 0xF1 is not UTF-8"),
		Entry(nil, "policy.yaml", "“orders:list”: role:admin", "“orders:list” has curly quotes"),
		Entry(nil, "ca.pem", "-----BEGIN CERTIFICATE-----", "the CERTIFICATE block has no END line"),
	)
})
