package harness

import "regexp"

var consoleURL = regexp.MustCompile(`(http://\S+)\n`)

// Console starts `keyway console` on the server's configuration, and returns the URL that it prints.
func (k *Keyway) Console() string {
	k.lab.Helper()
	process := k.lab.Start("console", k.Command("console"))
	process.Await("print its URL", func() bool { return consoleURL.MatchString(process.Log()) })
	return consoleURL.FindStringSubmatch(process.Log())[1]
}
