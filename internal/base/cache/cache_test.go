package cache_test

import (
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/cache"
)

func TestCache(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "cache")
}

var _ = Describe("a cache", func() {
	It("keeps, replaces and forgets", func() {
		c := cache.New[string, int](10)
		get := func() int { value, _ := c.Get("a"); return value }
		Expect(c.GetOrSet("a", 1)).To(Equal(1))
		Expect(c.GetOrSet("a", 2)).To(Equal(1))
		c.Set("a", 3)
		Expect(get()).To(Equal(3))
		c.Delete("a")
		Expect(get()).To(BeZero())
	})

	It("stays within its size, counting weights", func() {
		const offered = 20_000
		c := cache.New[int, int](100)
		for key := range offered {
			c.SetWeighted(key, key, 4)
		}
		Eventually(func() (kept int) {
			for key := range offered {
				if _, ok := c.Get(key); ok {
					kept++
				}
			}
			return kept
		}, "30s").Should(BeNumerically("~", 15, 10))
	})
})
