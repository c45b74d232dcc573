//go:build neighbours

package integration_test

import (
	"context"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/integration/harness/browser"
	"github.com/keyway/keyway/internal/base/devca"
)

const markupName = `<img src=x onerror=alert(1)>`

// consoleTab is a browser in the terms of someone who uses the console.
type consoleTab struct{ *browser.Browser }

// after waits for the page that an action leads to.
func (t consoleTab) after(action chromedp.Action[chromedp.Void]) {
	GinkgoHelper()
	ctx, cancel := context.WithTimeout(t.Tab, harness.Patience)
	defer cancel()
	Expect(chromedp.RunResponse(ctx, action)).Error().NotTo(HaveOccurred())
}

func (t consoleTab) click(selector string) { t.after(chromedp.Click(chromedp.CSS(selector))) }

func (t consoleTab) fill(name, value string) {
	t.Evaluate(`document.querySelector("[name=` + name + `]").value = ` + strconv.Quote(value))
}

func (t consoleTab) text(selector string) string {
	return t.Evaluate(`[...document.querySelectorAll(` + strconv.Quote(selector) + `)].map(e => e.innerText.replace(/\s+/g, " ").trim()).join("\n")`)
}

func (t consoleTab) lookAs(width, height int64, scheme string) {
	GinkgoHelper()
	browser.Run(t.Browser, chromedp.EmulateViewport(width, height))
	Expect(chromedp.Call(t.Tab, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})).Error().NotTo(HaveOccurred())
}

var _ = Describe("the console in a browser", Label("neighbours"), Ordered, ContinueOnFailure, func() {
	var (
		lab    *harness.Lab
		keyway *harness.Keyway
		tab    consoleTab
		base   string
	)
	const cell = "holders?service=orders&name=shop&role=member&method=POST&path=/v1/{project_id}/orders"
	const explained = "explain?user=alex&service=orders&method=POST&target=/v1/shop/refunds"

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		keyway = consoleServer(lab)
		keyway.Start()
		keyway.MustRun("directory", "grant", "--role", "admin", "--user", "blake", "--project", "shop", "--for", "8h", "--reason", "on call")
		keyway.MustRun("directory", "grant", "--role", "billing", "--user", "alex", "--project", "bank", "--for", "14d", "--reason", "closing the quarter")
		keyway.MustRun("block", "add", "--user", "casey", "--reason", "laptop stolen")
		Eventually(func() string {
			return lab.Send(keyway.API, harness.Request{As: lab.User("auditor"), Path: "/console/user?id=casey"}).Body
		}).Should(ContainSubstring("lift the block"))
		ask := func(times int, user, method, path string) {
			for as := lab.User(user); times > 0; times-- {
				Expect(keyway.Ask(harness.Request{As: as, Method: method, Path: path}).Err).NotTo(HaveOccurred())
			}
		}
		ask(40, "alex", "GET", "/v1/shop/orders/7")
		ask(1, "alex", "GET", "/v2/shop/orders")
		ask(2, "casey", "GET", "/v1/shop/orders/7")
		ask(3, "alex", "DELETE", "/v1/shop/orders/7")
		base, tab = "https://"+keyway.API+"/console/", consoleTab{browser.Start(lab, lab.User("auditor"))}
	})
	BeforeEach(func() { tab.lookAs(1200, 760, "light") })

	// `make screenshots` keeps them. It comes first, before other specs add their odd names.
	It("gives the manual's screenshots", func() {
		folder := os.Getenv("KEYWAY_SCREENSHOTS")
		if folder == "" {
			folder = lab.Dir
		}
		for _, shot := range []struct{ name, page, scheme string }{
			{"overview", "", "light"}, {"explain", explained, "light"}, {"access", "access?name=shop", "dark"},
		} {
			tab.lookAs(1200, 600, shot.scheme)
			tab.Open(base + shot.page)
			Expect(strings.ToLower(tab.text("h1"))).To(Equal(shot.name))
			// The lab's folder has another name each time.
			tab.Evaluate(`{ const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT)
				while (texts.nextNode()) texts.currentNode.data = texts.currentNode.data.replaceAll(` + strconv.Quote(lab.Dir+"/") + `, ""); "" }`)
			Expect(os.WriteFile(filepath.Join(folder, "console-"+shot.name+".png"), browser.Run(tab.Browser, chromedp.FullScreenshot(100)), 0o644)).To(Succeed())
		}
	})

	It("leads from the overview to a denial, and from there to its cause", func() {
		tab.Open(base)
		Expect(tab.text("main")).To(And(ContainSubstring("40 allowed"), ContainSubstring("6 denied"), ContainSubstring("blake as admin on project shop in 8 hours")))
		Expect(tab.text(".reasons li")).To(Equal("policy_denied 3\nblocked 2\nno_route 1"))
		tab.click(".reasons a")
		Expect(strings.Split(tab.text("tbody tr"), "\n")).To(And(HaveLen(3), HaveEach(ContainSubstring("alex DELETE /v1/shop/orders/7"))))
		tab.click("tbody .button")
		Expect(tab.text(".verdict h2")).To(Equal("Denied with 403 policy_denied"))
		Expect(tab.text(".decides")).To(And(HavePrefix("false role:admin decides"), ContainSubstring("member")))
		Expect(tab.text(".command pre")).To(HaveSuffix("--role admin --user alex --project shop"))
	})

	It("explains a pasted certificate at an address that holds neither its key nor a token", func() {
		blake := lab.User("blake")
		tab.Open(base + "explain")
		tab.fill("certificate", string(devca.Must(blake.KeyPEM()))+string(blake.CertPEM()))
		tab.fill("headers", "Authorization: Bearer hunter2")
		tab.fill("target", "/v1/shop/orders/7")
		tab.click("button")
		address := tab.Evaluate("location.href")
		Expect(address + tab.Evaluate("document.body.innerHTML")).NotTo(Or(ContainSubstring("PRIVATE"), ContainSubstring("hunter2")))
		tab.Open(address)
		Expect(tab.text("main")).To(And(ContainSubstring("Allowed"), ContainSubstring("CN=blake"), ContainSubstring("credentials were left out")))
	})

	It("opens a cell of the matrix, with the path from each user to the role", func() {
		tab.Open(base + "access?name=shop")
		Expect(tab.text(".matrix tr")).To(And(
			ContainSubstring("Route No credentials admin billing member reader"), ContainSubstring("POST /v1/{project_id}/refunds Deny Allow Allow Deny Deny")))
		tab.click(".matrix tbody tr:nth-child(3) td:nth-child(5) a")
		Expect(tab.text(".path")).To(And(
			ContainSubstring("user alex member on project shop"), ContainSubstring("user blake group support member on every project below domain acme")))
	})

	It("finds a user by keyboard, with its grants, ends, block and history", func() {
		tab.Open(base + "directory")
		browser.Run(tab.Browser, chromedp.KeyEvent(strings.Repeat("\t", 7)+"BLA"))
		tab.after(chromedp.KeyEvent("\r"))
		tab.click("tbody a")
		Expect(tab.text("main")).To(And(ContainSubstring("admin blake project shop in 8 hours"), ContainSubstring("member group support"), ContainSubstring("on call")))
		tab.Open(base + "user?id=casey")
		Expect(tab.text(".verdict")).To(And(ContainSubstring("laptop stolen"), ContainSubstring("keyway block remove")))
	})

	It("keeps names as text", func() {
		keyway.MustRun("directory", "user", "add", markupName, "--reason", markupName)
		keyway.MustRun("directory", "grant", "--role", "member", "--user", markupName, "--project", "shop", "--for", "1h")
		Eventually(func() harness.Response {
			return keyway.Ask(harness.Request{As: lab.User(markupName), Method: http.MethodDelete, Path: "/v1/shop/orders/7"})
		}).Should(beDeniedFor(http.StatusForbidden, "policy_denied"))
		isText := func() {
			GinkgoHelper()
			Expect(tab.text("main")).To(ContainSubstring(markupName))
			Expect(tab.Evaluate(`"" + document.querySelectorAll("img, script, [onerror]").length`)).To(Equal("0"))
		}
		for _, page := range []string{"", "directory", "user?id=" + markupName, "project?id=shop", "history", cell, "explain?service=orders&target=/v1/shop/orders/7&user=" + markupName, "denials"} {
			tab.Open(base + page)
			isText()
		}
		tab.click("tbody .button")
		isText()
	})

	It("has nothing that axe-core finds serious, and fits, on a laptop in light and on a phone in dark", func() {
		axe := lab.Read(lab.Tool("axe/node_modules/axe-core/axe.min.js"))
		tab.Open(base + "denials")
		denial := tab.Evaluate(`document.querySelector("tbody .button").getAttribute("href")`)
		for _, page := range []string{"", "explain", explained, "access?name=shop", "access?name=none", cell, "directory", "user?id=blake", "user?id=casey", "group?id=support", "project?id=shop", "history", "denials", denial} {
			tab.Open(base + page)
			tab.Evaluate(axe + `;""`)
			for scheme, width := range map[string]int64{"light": 1200, "dark": 375} {
				tab.lookAs(width, 760, scheme)
				Expect(tab.Evaluate(`axe.run({resultTypes: ["violations"]}).then(found => found.violations.filter(v => ["serious", "critical"].includes(v.impact))
					.map(v => v.id + ": " + v.nodes.map(n => n.html + n.failureSummary)).join("\n"))`)).To(BeEmpty(), "%s in %s", page, scheme)
				Expect(tab.Evaluate(`"" + (document.documentElement.scrollWidth <= innerWidth)`)).To(Equal("true"), "%s at %d pixels", page, width)
				Expect(tab.Evaluate(`getComputedStyle(document.querySelector("nav")).display`)).To(Equal("flex"), "the policy refused the stylesheet")
			}
		}
	})

	It("trades the secret of keyway console for a cookie, and refuses a visitor without it", func() {
		address := keyway.Console()
		local, _, _ := strings.Cut(address, "?")
		tab.Open(local)
		Expect(tab.text("main")).To(HavePrefix("Unauthorized Open the whole address"))
		tab.Open(address)
		Expect(tab.Evaluate("location.href")).To(Equal(local))
		tab.click("nav a[href=denials]")
		Expect(tab.text("main")).To(ContainSubstring("Only a running server sees denials"))
	})

	It("refuses a visitor whose user is blocked", func() {
		keyway.MustRun("block", "add", "--user", "auditor")
		Eventually(func() string {
			tab.Open(base + "directory")
			return tab.text("body")
		}).Should(And(ContainSubstring("needs a client certificate"), Not(ContainSubstring("alex"))))
	})
})
