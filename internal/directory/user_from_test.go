package directory_test

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/mapping"
)

var _ = Describe("user_from", func() {
	parse := func(keys string) (directory.Edit, error) {
		return directory.Parse("d.yaml", []byte("domains: [{id: 'a{0}'}]\nidentity_providers: [{id: ca, "+keys+"}]"))
	}

	DescribeTable("compiles to a mapping of a local user", func(keys, id, name, domain string) {
		snapshot := devca.Must(directory.Empty().With(devca.Must(parse(keys))))
		provider, _ := snapshot.Provider("ca")
		compiled, _ := snapshot.Mapping(provider.Protocols["x509"])
		result, err := compiled.Compiled().Evaluate(mapping.Attributes{"SSL_CLIENT_S_DN_CN": {"alex"}, "SPIFFE_ID": {"spiffe://td/a"}, "SPIFFE_PATH": {"/a"}})
		Expect(err).NotTo(HaveOccurred())
		Expect(result.User).To(And(HaveField("ID", id), HaveField("Name", name), HaveField("Domain.ID", domain), HaveField("Type", BeEquivalentTo("local"))))
	},
		Entry(nil, "user_from: cn, domain_id: 'a{0}'", "", "alex", "a{0}"),
		Entry(nil, "user_from: spiffe_id", "spiffe://td/a", "", ""),
		Entry(nil, "user_from: SPIFFE_PATH", "/a", "", ""),
	)

	It("refuses an unknown field, and a second mapping", func() {
		Expect(parse("user_from: email")).Error().To(MatchError(ContainSubstring("san_email")))
		Expect(parse("user_from: CN, protocols: {x509: other}")).Error().To(MatchError(ContainSubstring("keep one")))
	})
})
