package cli

import (
	"testing"

	"github.com/onsi/gomega"
)

func TestTheFirstCollectionIsPutOffByBytesNotByAFactor(t *testing.T) {
	g := gomega.NewWithT(t)
	g.Expect(firstGrowth(4 << 20)).To(gomega.Equal(4800))
	g.Expect(firstGrowth(96 << 20)).To(gomega.Equal(200))
	g.Expect(firstGrowth(1 << 30)).To(gomega.Equal(100))
}
