package bundle_test

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy/bundle"
)

func TestBundle(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(time.Minute)
	RunSpecs(t, "bundle")
}

var _ = Describe("a Follower", func() {
	var published sync.Map // the archive at each path
	var downloads, polls atomic.Int32
	var server *httptest.Server
	var dir string

	BeforeEach(func() {
		published.Clear()
		downloads.Store(0)
		dir = GinkgoT().TempDir()
		server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			polls.Add(1)
			found, _ := published.Load(r.URL.Path)
			switch found := found.(type) {
			case http.HandlerFunc:
				found(w, r)
			case string:
				if w.Header().Set("ETag", `"`+found+`"`); r.Header.Get("If-None-Match") != `"`+found+`"` {
					downloads.Add(1)
				}
				http.ServeContent(w, r, "", time.Time{}, strings.NewReader(found))
			default:
				http.Error(w, "away", http.StatusBadGateway)
			}
		}))
		DeferCleanup(server.Close)
	})

	configure := func(bundles string) (*config.Config, error) {
		file := filepath.Join(dir, "keyway.yaml")
		text := "services: [{name: s, policy: {bundles: [" + strings.ReplaceAll(bundles, "$server", server.URL) + "]}}]"
		Expect(os.WriteFile(file, []byte(text), 0o600)).To(Succeed())
		return config.Load(file)
	}
	settings := func(bundles string) *config.Config {
		loaded, err := configure(bundles)
		Expect(err).NotTo(HaveOccurred())
		return loaded
	}
	follower := func() *bundle.Follower { return bundle.NewFollower(GinkgoT().Context(), slog.New(slog.DiscardHandler)) }
	// load returns the archives that came into force. One that starts with "bad" does not compile.
	load := func(f *bundle.Follower, c *config.Config) (inForce string, err error) {
		err = f.Load(c, func() error {
			var archives []string
			for _, b := range c.Services[0].Policy.Bundles {
				if archives = append(archives, string(b.Archive)); strings.HasPrefix(string(b.Archive), "bad") {
					return errors.New(string(b.Archive))
				}
			}
			inForce = strings.Join(archives, " ")
			return nil
		})
		return inForce, err
	}
	state := func(f *bundle.Follower, c *config.Config, i int) bundle.State {
		found, _ := f.State(c.Services[0].Policy.Bundles[i])
		return found
	}

	It("downloads a bundle only when it has changed", func() {
		published.Store("/a", "a1")
		f, c := follower(), settings(`{url: $server/a, poll_interval: 5ms}`)
		Expect(load(f, c)).To(Equal("a1"))
		loaded, asked := state(f, c, 0), polls.Load()
		Eventually(polls.Load).Should(BeNumerically(">", asked+3))
		Expect(downloads.Load()).To(BeEquivalentTo(1))
		Expect(state(f, c, 0).ConfirmedAt).To(BeTemporally(">", loaded.ConfirmedAt))
		Expect(f.TakeArrival()).To(BeFalse())

		published.Store("/a", "a2")
		Eventually(f.TakeArrival).Should(BeTrue())
		Expect(load(f, c)).To(Equal("a2"))
	})

	It("lets a bad bundle hold back no other, and clears the error when it is withdrawn", func() {
		published.Store("/a", "a1")
		published.Store("/b", "b1")
		f, c := follower(), settings(`{url: $server/a, poll_interval: 1h}, {url: $server/b, poll_interval: 1h}`)
		Expect(load(f, c)).To(Equal("a1 b1"))
		confirmed := state(f, c, 0).ConfirmedAt
		published.Store("/a", "bad a2")
		published.Store("/b", "b2")
		f.PollNow()
		Eventually(func() []any { inForce, _ := load(f, c); return []any{inForce, state(f, c, 0).Err != nil} }).Should(HaveExactElements("a1 b2", true))
		Expect(state(f, c, 0)).To(And(HaveField("Err", MatchError("bad a2")), HaveField("ConfirmedAt", confirmed), HaveField("Waiting", false)))
		Expect(state(f, c, 1).Err).NotTo(HaveOccurred())
		_, followed := follower().State(c.Services[0].Policy.Bundles[0])
		Expect(followed).To(BeFalse())

		By("starting from the kept copy, which the bad one did not replace")
		published.Store("/b", "b3")
		Expect(load(follower(), c)).To(Equal("a1 b3"))
		published.Store("/a", "a1")
		f.PollNow()
		Eventually(func() error { return state(f, c, 0).Err }).Should(Succeed())
	})

	It("starts while the source is away only if it has kept a copy, and knows how old that is", func() {
		c := settings(`{url: "$server/a?signature=secret", poll_interval: 1h}`)
		Expect(load(follower(), c)).Error().To(MatchError(HaveSuffix("/a cannot be fetched: the server answered 502 Bad Gateway; no earlier copy is kept in state_dir")))
		published.Store("/a", "a1")
		Expect(load(follower(), c)).To(Equal("a1"))
		server.Close()
		long := time.Now().Add(-time.Hour).Truncate(time.Second)
		Expect(os.Chtimes(string(c.Services[0].Policy.Bundles[0].KeptFile), long, long)).To(Succeed())
		restarted := follower()
		Expect(load(restarted, c)).To(Equal("a1"))
		Expect(state(restarted, c, 0)).To(And(HaveField("ConfirmedAt", BeTemporally("==", long)), HaveField("Err", MatchError(Not(ContainSubstring("secret"))))))
	})

	It("waits longer after each failure", func() {
		published.Store("/a", "a1")
		Expect(load(follower(), settings(`{url: $server/a, poll_interval: 20ms}`))).To(Equal("a1"))
		asked := make(chan time.Time, 1000)
		published.Store("/a", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			asked <- time.Now()
			w.WriteHeader(http.StatusServiceUnavailable)
		}))
		var times [4]time.Time
		for i := range times {
			Eventually(asked).Should(Receive(&times[i]))
		}
		Expect(times[3].Sub(times[2])).To(BeNumerically(">", 6*20*time.Millisecond))
	})

	It("reads its token anew for each fetch, and keeps it from the server that it is sent on to", func() {
		bucket := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, cmp.Or(r.Header.Get("Authorization"), "anonymous"))
		}))
		DeferCleanup(bucket.Close)
		published.Store("/a", bucket.Config.Handler)
		published.Store("/b", http.HandlerFunc(http.RedirectHandler(bucket.URL, http.StatusFound).ServeHTTP))
		f, c := follower(), settings(`{url: $server/a, token: {file: token}}, {url: $server/b, token: {file: token}}`)
		for _, token := range []string{"one", "two"} {
			Expect(os.WriteFile(filepath.Join(dir, "token"), []byte(token+"\n"), 0o600)).To(Succeed())
			f.PollNow()
			Eventually(load).WithArguments(f, c).Should(Equal("Bearer " + token + " anonymous"))
		}
	})

	It("refuses a download that is too large, whether or not it says so", func() {
		published.Store("/a", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "999999999") }))
		published.Store("/b", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 65<<20)) }))
		for _, path := range []string{"/a", "/b"} {
			Expect(load(follower(), settings(`{url: $server`+path+`}`))).Error().To(MatchError(ContainSubstring("limit of 64 MiB")))
		}
	})

	DescribeTable("is not configured with", func(bundles, message string) {
		Expect(configure(bundles)).Error().To(MatchError(ContainSubstring(message)))
	},
		Entry(nil, `{url: "http://bundles.invalid/b"}`, "use https"),
		Entry(nil, `{url: "http://bundles.invalid/b", public_key_file: k, token: t}`, "use https"),
		Entry(nil, `{url: "https://u:p@bundles.invalid/b"}`, "no user or password"),
		Entry(nil, `{url: "s3://bucket/b"}`, "must start with https://"),
		Entry(nil, `{url: $server/a, username: u}`, "a username with a password"),
		Entry(nil, `{url: $server/a, public_key_file: ""}`, "public_key_file"),
		Entry(nil, `{url: $server/a}, {url: $server/a}`, "listed twice"),
		Entry(nil, `{public_key_file: k}`, "needs a url"),
	)
})
