//go:build neighbours

// Package browser drives a real Chromium that reaches only loopback. It is apart
// from the harness because chromedp is slow to compile.
package browser

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/chromedp/chromedp"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// Browser is a headless Chromium with a profile of its own, and one tab.
type Browser struct {
	// Tab is the context in which chromedp's actions run.
	Tab context.Context
	lab *harness.Lab
}

// autoSelect has Chromium present its certificate to any server that asks, as a company's policy would.
const autoSelect = `{"profile": {"content_settings": {"exceptions": {"auto_select_certificate": {"*,*": {"setting": {"filters": [{}]}}}}}}}`

// Start runs a browser that trusts the Lab's CA and, unless as is nil, holds that client certificate.
func Start(lab *harness.Lab, as *devca.KeyPair) *Browser {
	lab.Helper()
	home, err := os.MkdirTemp(lab.Dir, "browser-")
	lab.Must(err)
	name := filepath.Base(home)
	lab.Write(name+"/profile/Default/Preferences", autoSelect)
	addCertificates(lab, name, as)

	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(lab.Tool("chromium/chromium")), chromedp.UserDataDir(filepath.Join(home, "profile")),
		chromedp.Env("HOME="+home, "XDG_DATA_HOME=", "XDG_CONFIG_HOME="), chromedp.WSURLReadTimeout(harness.Patience), chromedp.StartTimeout(harness.Patience),
		chromedp.DisableGPU, chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // As root, Chromium does not start with its sandbox.
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"))
	allocator, stop := chromedp.NewExecAllocator(context.Background(), options...)
	lab.Defer(stop)
	tab, closeTab := chromedp.NewContext(allocator)
	lab.Defer(closeTab)
	lab.Must(chromedp.Do(tab))
	return &Browser{Tab: tab, lab: lab}
}

func addCertificates(lab *harness.Lab, home string, as *devca.KeyPair) {
	lab.Helper()
	database := lab.Path(home + "/.pki/nssdb")
	lab.Must(os.MkdirAll(database, 0o700))
	nss := func(tool string, arguments ...string) {
		command := exec.Command(lab.Tool("chromium/"+tool), append(arguments, "-d", "sql:"+database)...)
		command.Env = append(os.Environ(), "LD_LIBRARY_PATH="+lab.Tool("chromium/lib"))
		lab.Output(command)
	}
	nss("certutil", "-N", "--empty-password")
	nss("certutil", "-A", "-n", "lab", "-t", "C,,", "-i", lab.Path("ca.pem"))
	if as != nil {
		client := home + "/client"
		lab.Output(exec.Command("openssl", "pkcs12", "-export", "-in", lab.WritePair(client, as), "-inkey", client+".key", "-out", client+".p12", "-passout", "pass:test"))
		nss("pk12util", "-i", client+".p12", "-W", "test")
	}
}

// Run performs an action in the tab and returns its result. One that fails or hangs ends the Lab's owner.
func Run[T any](b *Browser, action chromedp.Action[T]) T {
	b.lab.Helper()
	ctx, cancel := context.WithTimeout(b.Tab, harness.Patience)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	b.lab.Must(err)
	return result
}

// Open loads a page.
func (b *Browser) Open(url string) {
	b.lab.Helper()
	Run(b, chromedp.Navigate(url))
}

// Evaluate returns the text that a JavaScript expression, or its promise, gives on the open page.
func (b *Browser) Evaluate(expression string) string {
	b.lab.Helper()
	return Run(b, chromedp.Evaluate[string](expression, chromedp.EvalAwaitPromise))
}
