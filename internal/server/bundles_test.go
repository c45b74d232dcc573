package server

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/policy/bundle"
)

var _ = ginkgo.It("reports a bundle that a broken configuration holds back", func() {
	var revision atomic.Int32
	source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, revision.Load()) }))
	defer source.Close()
	file := filepath.Join(ginkgo.GinkgoT().TempDir(), "keyway.yaml")
	Expect(os.WriteFile(file, []byte("services: [{name: s, policy: {bundles: [{url: "+source.URL+"/b, poll_interval: 1h}]}}]"), 0o600)).To(Succeed())
	settings := devca.Must(config.Load(file))
	r := &reloader{bundles: bundle.NewFollower(ginkgo.GinkgoT().Context(), slog.New(slog.DiscardHandler))}
	load := func() error { return r.bundles.Load(settings, func() error { return nil }) }
	reported := func() string {
		return r.bundleStates([]policy.Bundle{{Bundle: settings.Services[0].Policy.Bundles[0]}})[0].Error
	}
	Expect(load()).To(Succeed())
	r.configuration.err = errors.New("keyway.yaml is broken")
	Expect(reported()).To(BeEmpty())

	revision.Add(1)
	r.bundles.PollNow()
	Eventually(r.bundles.TakeArrival, time.Minute).Should(BeTrue())
	Expect(reported()).To(ContainSubstring("until the configuration loads"))
	r.configuration.err = nil
	Expect(reported()).To(BeEmpty(), "it only waits for the next load")
	r.configuration.err = errors.New("keyway.yaml is broken again")
	Expect(load()).To(Succeed())
	Expect(reported()).To(BeEmpty())
})
