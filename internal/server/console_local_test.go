package server

import (
	"github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = ginkgo.DescribeTable("the local console refuses, before it opens anything,", func(ctx ginkgo.SpecContext, address string) {
	Expect(RunConsole(ctx, nil, address, nil)).To(MatchError(ContainSubstring("is not a loopback address")))
},
	ginkgo.Entry("every interface", "0.0.0.0:0"),
	ginkgo.Entry("a port alone", ":0"),
)
