package access_test

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"golang.org/x/text/encoding/unicode"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// logLine has the fields of a server's line. The integration suite replays a real one.
func logLine(line string, o decision.Outcome) string {
	r := request(line)
	path, _, _ := strings.Cut(r.Path, "?")
	fields := map[string]any{
		"time": "2026-01-02T03:04:05Z", "verdict": o.Verdict(), "reason": o.Reason, "method": r.Method, "path": path,
		"service": o.Service, "route": o.Route, "certificate": o.Certificate, "detail": o.Detail, "user_id": o.UserID,
	}
	if id := o.Caller; id != nil {
		fields["authentication"], fields["user_id"], fields["project_id"], fields["domain_id"], fields["roles"] = id.Method, id.User.ID, id.Project.ID, id.Domain.ID, id.Roles
		if id.System {
			fields["system_scope"] = "all"
		}
	}
	return string(devca.Must(json.Marshal(fields))) + "\n"
}

// logged takes "USER PROJECT METHOD /path".
func (f *fixture) logged(requests ...string) (log string) {
	for _, text := range requests {
		parts := strings.SplitN(text, " ", 3)
		log += logLine(parts[2], f.decide(access.Holder{UserID: parts[0]}, access.Scope{ProjectID: parts[1]}, parts[2]))
	}
	return log
}

func (f *fixture) replay(log string) (changes []string, totals access.Replayed) {
	GinkgoHelper()
	replay := f.Replay(access.Log{})
	Expect(replay.Read(ctx, "log", strings.NewReader(log))).To(Succeed())
	groups, totals, err := replay.Result()
	Expect(err).NotTo(HaveOccurred())
	Expect(totals.Changed + totals.Unchanged + totals.Undecided + totals.NotReplayed).To(Equal(totals.Lines))
	for _, c := range groups {
		changes = append(changes, fmt.Sprint(c.Count, " ", c.Cause, " ", c.Example.Method, " ", c.Old.Verdict, " to ", c.New, " ", c.UserIDs))
	}
	return changes, totals
}

func (f *fixture) unused(log string) []access.UnusedGrant {
	GinkgoHelper()
	usage := f.Usage(access.Log{})
	Expect(usage.Read(ctx, "log", strings.NewReader(log))).To(Succeed())
	grants, _, err := usage.Result(nil)
	Expect(err).NotTo(HaveOccurred())
	return slices.Collect(grants)
}

func zipped(text string) string {
	var out bytes.Buffer
	writer := gzip.NewWriter(&out)
	devca.Must(writer.Write([]byte(text)))
	devca.Must(0, writer.Close())
	return out.String()
}

var _ = Describe("replay", func() {
	var log string
	BeforeEach(func() {
		log = shop.load().logged("alex shop PUT /v1/shop/orders/1", "alex shop PUT /v1/shop/orders/2", "blake shop PUT /v1/shop/orders/1", "blake shop GET /v1/shop/orders/1")
	})

	It("sees no change in a preflight or in a path with a session id, and no use of a grant in a preflight", func() {
		s := shop
		s.service = "allow_jsessionid: true\n  cors: {origins: ['https://ui.example']}"
		f, line := s.load(), "OPTIONS /v1/shop/orders/1"
		preflight := logLine(line, f.decide(access.Holder{UserID: "blake"}, access.Scope{ProjectID: "shop"}, line, "origin: https://ui.example", "access-control-request-method: PUT"))
		changes, totals := f.replay(preflight + f.logged("alex shop PUT /v1/shop/orders/1;jsessionid=hidden", "alex shop GET /healthz;jsessionid=hidden"))
		Expect(changes).To(BeEmpty())
		Expect([]int{totals.NotReplayed, totals.Unchanged}).To(Equal([]int{1, 2}))
		Expect(f.unused(preflight)).To(ContainElement(HaveField("UserID", "blake")))
		Expect(f.who("PUT /v1/shop/orders/1;jsessionid=1")).To(Equal([]string{"alex shop allow"}))
	})

	It("tells a change of policy from one of the directory", func() {
		next := shop
		next.rules = strings.Replace(shopRules, `get: "role:reader`, `get: "role:member`, 1)
		next.directory = strings.Replace(shopDirectory, "member, user: alex", "reader, user: alex", 1)
		changes, totals := next.load().replay(log)
		Expect(changes).To(Equal([]string{"2 directory PUT allow to deny (policy_denied) [alex]", "1 policy GET allow to deny (policy_denied) [blake]"}))
		Expect(totals.Unchanged).To(Equal(1))
	})

	It("counts blocks, new grants and routes that are gone", func() {
		f := shop.withRoutes(`- {method: PUT, path: "/v1/{project_id}/orders/{id}", rule: put}`).load()
		changes, _ := f.put(directory.Block{UserID: "alex"}, directory.Assignment{RoleID: "member", UserID: "blake", Scope: directory.Scope{ProjectID: "shop"}}).replay(log)
		Expect(changes).To(ConsistOf(
			"2 directory PUT allow to deny (blocked) [alex]", "1 directory PUT deny to allow (allowed) [blake]", "1 policy GET allow to deny (no_route) [blake]"))
	})

	It("finds a blocked certificate by its fingerprint, and does not guess the issuer of a blocked serial", func() {
		sum := strings.Repeat("ab", 32)
		log = strings.ReplaceAll(log, `{"`, `{"certificate_fingerprint":"`+sum+`","certificate_serial":"0A","`)
		changes, _ := shop.load().put(directory.Block{Fingerprint: sum}).replay(log)
		Expect(changes).To(And(HaveLen(2), HaveEach(MatchRegexp(`directory .* \(blocked\)`))))
		_, totals := shop.load().put(directory.Block{Issuer: "CN=Other", Serial: "a"}).replay(log)
		Expect(totals.Undecided).To(Equal(4))
	})

	It("adds up a long log, and finds the scope in which a caller had no role", func() {
		f := shop.load()
		long := strings.Repeat(f.logged("alex bank GET /v1/bank/orders/1", "blake bank GET /v1/bank/orders/1"), 1500)
		changes, totals := f.put(directory.Assignment{RoleID: "reader", UserID: "blake", Scope: directory.Scope{ProjectID: "bank"}}).replay(long)
		Expect(changes).To(Equal([]string{"1500 directory GET deny to allow (allowed) [blake]"}))
		Expect(totals.Unchanged).To(Equal(1500))
	})

	It("does not take the default scope for one that was refused and is not logged", func() {
		s := shop
		s.service, s.directory = "default_scope: user_project", strings.Replace(shopDirectory, "name: Alex,", "name: Alex, default_project_id: shop,", 1)
		f := s.load()
		_, totals := f.replay(f.logged("alex nowhere GET /v1/shop/orders/1"))
		Expect(totals.Lacking).To(HaveExactElements(HaveField("Lacks", "the scope")))
	})

	It("follows a scope that the route now names", func() {
		changes, _ := shop.withRoutes(`- {path: "/v1/*", rule: reader, scope: {project_id: bank}}`).load().replay(log)
		Expect(changes).To(Equal([]string{"3 policy PUT allow to deny (no_roles) [alex blake]"}))
	})

	It("counts the lines that lack what a rule reads, and only those", func() {
		next := shop.withRoutes(`- {method: PUT, path: "/v1/*", rule: own, target: {owner: "{body.owner}"}}` + "\n" + `- {method: GET, path: "/v1/*", decision: data.shop.allow}`)
		next.rego = `allow if input.request.headers["x-flag"] == "on"`
		changes, totals := next.load().replay(log)
		Expect(changes).To(BeEmpty())
		Expect(totals.Unchanged).To(Equal(1))
		Expect(totals.Lacking).To(HaveExactElements(
			And(HaveField("Lacks", "{body.owner}"), HaveField("Count", 2)), And(HaveField("Lacks", "the header x-flag"), HaveField("Count", 1))))
	})

	It("keeps the roles of another issuer's token, and does not guess its domain", func() {
		line := `{"verdict":"allow","reason":"allowed","method":"GET","path":"/a","service":"shop","route":"* /a","authentication":"certificate","user_id":"` +
			strings.Repeat("a", 64) + `","project_id":"elsewhere","roles":["reader"]}`
		next := shop.withRoutes("- {path: /a, rule: reader}")
		_, totals := next.load().replay(line)
		Expect(totals).To(And(HaveField("Unchanged", 1), HaveField("Notes", ContainElement(ContainSubstring("logged roles")))))
		next.rules = "reader: project_domain_id:acme"
		_, totals = next.load().replay(line)
		Expect(totals.Undecided).To(Equal(1))
	})

	DescribeTable("reads a log", func(change func(string) string, skipped int) {
		_, totals := shop.load().replay(change(log))
		Expect([]int{totals.Unchanged, totals.Skipped}).To(Equal([]int{4, skipped}))
		Expect(totals.From).To(Equal(time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)))
	},
		Entry("in gzip, joined", func(log string) string { return zipped(log[:100]) + zipped(log[100:]) }, 0),
		Entry("as Windows saves it", func(log string) string {
			return devca.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(log, "\n", "\r\n")))
		}, 0),
		Entry("with a mark and no last newline", func(log string) string { return "\ufeff" + strings.TrimSpace(log) }, 0),
		Entry("with prefixes", func(log string) string { return strings.ReplaceAll(log, `{"`, `[pod/keyway-1/keyway] {"`) }, 0),
		Entry("from Docker", func(log string) (wrapped string) {
			for line := range strings.Lines(log) {
				wrapped += fmt.Sprintf("{\"log\":%q,\"stream\":\"stdout\"}\n", line)
			}
			return wrapped
		}, 0),
		Entry("among other lines", func(log string) string {
			return "starting\n{\"level\":\"INFO\"}\n\n" + strings.Repeat("x", 3<<20) + "\n" + log + `{"verdict":"al`
		}, 4),
	)

	It("says that a log is cut short or sampled, and refuses one without decisions", func() {
		f, whole := shop.load(), zipped(strings.ReplaceAll(log, `{"`, `{"sample":0.5,"`))
		_, totals := f.replay(whole[:len(whole)-4])
		Expect(totals.Notes).To(ConsistOf(ContainSubstring("cut short"), ContainSubstring("sampled")))
		_, _, err := f.Usage(access.Log{}).Result(nil)
		Expect(err).To(MatchError(ContainSubstring("no decisions")))
	})
})

var _ = Describe("unused", func() {
	names := func(grants []access.UnusedGrant) (lines []string) {
		for _, g := range grants {
			lines = append(lines, g.UserID+g.GroupID+" "+g.RoleID)
		}
		return lines
	}

	It("counts a group's grant as used by one member, and not a role that played no part or a request that was denied", func() {
		f := shop.load()
		log := f.logged("alex shop GET /v1/shop/orders/1", "casey till PUT /v1/till/orders/1", "blake shop PUT /v1/shop/orders/1")
		Expect(names(f.unused(log))).To(Equal([]string{"alex auditor", "blake reader"}))
	})

	It("counts all grants of a user who asks the decision API about others, but not about itself", func() {
		const line = `{"verdict": "allow", "reason": "searched", "asked_by": "blake", "subject_id": %q}`
		Expect(names(shop.load().unused(fmt.Sprintf(line, "alex")))).NotTo(ContainElement("blake reader"))
		Expect(names(shop.load().unused(fmt.Sprintf(line, "blake")))).To(ContainElement("blake reader"))
	})

	DescribeTable("says when the history cannot tell which grants are newer than the log", func(first store.Event, want string) {
		usage := shop.load().Usage(access.Log{})
		Expect(usage.Read(ctx, "log", strings.NewReader(`{"time": "2026-01-02T00:00:00Z", "verdict": "allow", "reason": "public"}`))).To(Succeed())
		_, totals, err := usage.Result([]store.Event{first})
		Expect(err).NotTo(HaveOccurred())
		if want == "" {
			Expect(totals.Notes).NotTo(ContainElement(ContainSubstring("newer")))
		} else {
			Expect(totals.Notes).To(ContainElement(And(ContainSubstring("may be newer"), ContainSubstring(want))))
		}
	},
		Entry("if it was trimmed", store.Event{Revision: 9, Time: time.Now()}, "begins later"),
		Entry("if a write was too large to list", store.Event{Revision: 1, Time: time.Now(), Created: 2000, Omitted: 1000}, "a large write"),
		Entry("and not if that was before the log", store.Event{Revision: 9, Time: time.Unix(1, 0), Created: 2000, Omitted: 1000}, ""),
	)

	It("keeps a role that keeps its holder out", func() {
		s := shop.withRoutes("- {path: /a, rule: r}")
		s.rules = "r: role:reader and not role:auditor"
		f := s.load()
		Expect(names(f.unused(f.logged("alex shop GET /a")))).To(Equal([]string{"alex member", "blake reader", "ops member"}))
	})

	It("keeps every grant of a service that sent a request for a user", func() {
		f := shop.load()
		log := strings.Replace(f.logged("blake shop GET /v1/shop/orders/1"), `{`, `{"service_user_id":"casey",`, 1)
		Expect(names(f.unused(log))).To(Equal([]string{"alex auditor", "alex member"}))
	})
})
