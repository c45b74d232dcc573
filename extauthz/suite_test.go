package extauthz_test

import (
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

func TestExtauthz(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "extauthz")
}
