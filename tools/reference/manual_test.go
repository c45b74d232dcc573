package main

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
)

func matching(pattern string) []string { return devca.Must(filepath.Glob(root + "/" + pattern)) }

var _ = Describe("the manual", func() {
	pages := slices.Concat(matching("*.md"), matching("docs/*.md"), matching("docs/*/*.md"))

	It("has links that resolve", func() {
		link, heading, code := regexp.MustCompile(`\]\(([^):\s]*?)(?:#([^)\s]+))?\)`), regexp.MustCompile(`(?m)^#+ (.*)$`), regexp.MustCompile("(?s)```.*?```")
		anchors := func(text string) (found []string) {
			for _, match := range heading.FindAllStringSubmatch(code.ReplaceAllString(text, ""), -1) {
				found = append(found, regexp.MustCompile(`[^\w-]`).ReplaceAllString(strings.ReplaceAll(strings.ToLower(match[1]), " ", "-"), ""))
			}
			return found
		}
		for _, page := range pages {
			for _, match := range link.FindAllStringSubmatch(code.ReplaceAllString(read(page), ""), -1) {
				target := page
				if match[1] != "" {
					target = filepath.Join(filepath.Dir(page), match[1])
				}
				Expect(target).To(BeAnExistingFile(), "linked from %s", page)
				if match[2] != "" {
					Expect(anchors(read(target))).To(ContainElement(match[2]), "%s links to %s#%s", page, match[1], match[2])
				}
			}
		}
	})

	It("lists every page in its index", func() {
		for _, page := range pages {
			if name, isDoc := strings.CutPrefix(page, root+"/docs/"); isDoc && name != "README.md" {
				Expect(read(root + "/docs/README.md")).To(ContainSubstring("(%s)", name))
			}
		}
	})

	It("has a sentence on every metric", func() {
		for _, line := range devca.Must(readSource(root)).servedNames() {
			if fields := strings.Fields(line); fields[0] == "metric" {
				Expect(read(root + "/docs/reference/metrics.md")).To(MatchRegexp("(?m)^\\| `%s` \\|.*\\| \\w+ .*\\. \\|$", fields[1]))
			}
		}
	})

	It("keeps OpenStack to its own pages and the reference", func() {
		named := regexp.MustCompile(`(?i)openstack|keystone`)
		var mentions []string
		for _, page := range slices.Concat(matching("README.md"), matching("docs/*.md"), matching("docs/*/*.md")) {
			if folder := filepath.Base(filepath.Dir(page)); folder != "openstack" && folder != "reference" {
				mentions = append(mentions, slices.Repeat([]string{page}, len(named.FindAllString(read(page), -1)))...)
			}
		}
		Expect(len(mentions)).To(BeNumerically("<=", 30), "in %q", mentions)
		Expect(mentions).NotTo(ContainElement(HaveSuffix("tutorial.md")))
	})
})
