package main

import (
	"go/parser"
	"path/filepath"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("what programs read and write", Label("compat"), func() {
	DescribeTable("is noticed when it changes", func(folder, before, after string, broken ...string) {
		s := devca.Must(readSource(root))
		promised, edited := s.surface(), false
		for i, file := range s.packages[folder] {
			path := s.positions.Position(file.Pos()).Filename
			if text := read(path); strings.Contains(text, before) {
				s.packages[folder][i] = devca.Must(parser.ParseFile(s.positions, filepath.Base(path), strings.ReplaceAll(text, before, after), parser.ParseComments))
				edited = true
			}
		}
		Expect(edited).To(BeTrue())
		Expect(s.derive(root)).To(Succeed())
		Expect(slices.Compact(slices.Sorted(slices.Values(s.broken(promised))))).To(ConsistOf(broken))
	},
		Entry("a key of --json", "internal/cli", `json:"idp_id,omitempty"`, `json:"-"`, "json keyway cert show idp_id text"),
		Entry("a key of a map", "internal/cli", `"platform": platform`, `"os": platform`, "json keyway version platform text"),
		Entry("a key of an answer to --batch", "internal/cli", `json:"decision"`, `json:"verdict"`, "json keyway policy eval decision text"),
		Entry("a key that a type writes itself", "mapping", `json:"email,omitempty"`, `json:"mail"`, "json mapping.User email"),
		Entry("but not the name of a Go type", "internal/cli", "certificateView", "shownCertificate"),
		Entry("a field of the decision log", "internal/server/telemetry", `line = appendField(line, "rule", outcome.Rule)`, "", "log rule"),
		Entry("a field that is written as JSON", "internal/server/telemetry", `,"revision":`, `,"version":`, "log revision"),
		Entry("a key of a test case", "internal/cli/cases", `json:"expect_reason"`, `json:"-"`, "test-case expect_reason text"),
		Entry("a code of mesh check", "internal/mesh", `"partial_rule"`, `"part_rule"`, "finding partial_rule"),
	)

	It("is recorded through listings, embedded types and other packages", func() {
		surface := devca.Must(readSource(root)).surface()
		Expect(surface).To(ContainElements(
			"json keyway access who callers[].user_id text", "json keyway mesh check findings[].code text", "json keyway directory history changes list of text",
			"json keyway directory grant created number", "batch keyway policy eval rule text", "test-case identity.roles list of text", "route api GET /console/",
		))
		for _, line := range surface {
			// The JWKS has the keys of its RFC.
			if command, hasJSON := strings.CutSuffix(line, " --json bool"); hasJSON && command != "flag keyway assertion keys" {
				Expect(surface).To(ContainElement(HavePrefix("json"+strings.TrimPrefix(command, "flag")+" ")), command)
			}
		}
	})
})
