package route_test

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/rego"
)

var _ = Describe("a variable with a literal beside it", func() {
	routes := []string{
		`{path: "/f/*", rule: rest}`, `{path: "/f/{v}", rule: plain}`, `{path: "/f/{v}.gz", rule: short}`, `{path: "/f/{v}.tar.gz", rule: long}`,
		`{path: "/f/all.gz", rule: literal}`, `{path: "/f/v{v}:stop/now", rule: both}`, `{path: "/f/{v}é€", rule: escaped}`,
	}
	DescribeTable("yields to a literal and to longer text, and beats a plain variable", func(path, rule, value string) {
		m := match(table(routes...), "GET", path)
		Expect(m.Route.Config.Rule).To(ConsistOf(rule))
		if value != "" {
			Expect(m.Target(nil, nil, nil)).To(Equal(rego.Target{{Key: "v", Value: value}}))
		}
	},
		Entry(nil, "/f/all.gz", "literal", ""),
		Entry(nil, "/f/a.tar.gz", "long", "a"),
		Entry(nil, "/f/a%20b.gz.gz", "short", "a b.gz"),
		Entry(nil, "/f/a.zip", "plain", "a.zip"),
		Entry(nil, "/f/v1:stop/now", "both", "1"),
		Entry(nil, "/f/v1:stop/later", "rest", ""),
		Entry(nil, "/f/a%C3%A9%e2%82%ac", "escaped", "a"),
	)

	DescribeTable("is not fallen past by a spelling that some services take for it", func(path string) {
		Expect(table(routes...).Match("GET", path, true)).Error().To(denial(reason.AmbiguousPath, "may read"))
	},
		Entry("an escape in the literal", "/f/v1%3Astop/now"),
		Entry("an escape in the longer literal", "/f/a%2Etar.gz"),
		Entry("another case", "/f/a.GZ"),
		Entry("a longer letter that folds to one of the literal", "/f/v1:%C5%BFtop/now"),
		Entry("an empty value", "/f/.gz"),
		Entry("a value that is a dot segment", "/f/...gz"),
		Entry("a trailing slash", "/f/a.gz/"),
		Entry("an encoded slash", "/f/v1:stop%2Fnow"),
	)

	DescribeTable("ties with another of the same length where a request could match both", func(a, b string, ties bool) {
		_, err := load("{rule: a, "+a+"}", "{rule: b, "+b+"}")
		if ties {
			Expect(err).To(MatchError(Or(ContainSubstring("match both"), ContainSubstring("the same requests"))))
		} else {
			Expect(err).NotTo(HaveOccurred())
		}
	},
		Entry(nil, `path: "/a{x}"`, `path: "/{x}b"`, true),
		Entry(nil, `path: "/{x}.js"`, `path: "/{y}.js"`, true),
		Entry(nil, `path: "/{x}.js"`, `path: "/{x}.JS"`, true),
		Entry(nil, `path: "/a{x}/c"`, `path: "/{x}b/{y}"`, true),
		Entry(nil, `path: "/a{x}/*"`, `path: "/{x}b"`, true),
		Entry(nil, `path: "/a{x}", method: GET`, `path: "/{x}b", method: HEAD`, true),
		Entry(nil, `path: "/a{x}", method: GET`, `path: "/{x}b", method: PUT`, false),
		Entry(nil, `path: "/a{x}/c"`, `path: "/{x}b/d"`, false),
		Entry(nil, `path: "/{x}:stop"`, `path: "/{x}:kill"`, false),
		Entry(nil, `path: "/a{x}"`, `path: "/{x}bb"`, false),
	)
})
