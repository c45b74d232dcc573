package console

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/internal/directory"
)

// command shows `keyway NAME -c FILE ARGUMENTS`, which one click selects.
func (v *visit) command(purpose, name string, arguments ...string) g.Node {
	line := "keyway " + name
	for _, word := range slices.Concat([]string{"-c", v.Settings.Position.File}, arguments) {
		line += " " + shellWord(word)
	}
	return h.Div(h.Class("command"), g.If(purpose != "", h.P(text(purpose))), h.Pre(code(line)))
}

// shellWord quotes text so that a shell passes it on as one argument, unchanged.
func shellWord(word string) string {
	const harmless = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_./:@,+"
	switch {
	case word != "" && strings.Trim(word, harmless) == "":
		return word
	case !strings.ContainsFunc(word, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }):
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	// What cannot be seen would not survive being copied.
	escaped := "$'"
	for _, b := range []byte(word) {
		if strings.IndexByte(harmless, b) >= 0 {
			escaped += string(rune(b))
		} else {
			escaped += fmt.Sprintf(`\%03o`, b)
		}
	}
	return escaped + "'"
}

// assignmentFlags name an assignment to `directory grant` and `directory revoke`.
func assignmentFlags(a directory.Assignment) []string {
	flags := []string{"--role", a.RoleID, "--user", a.UserID}
	if a.GroupID != "" {
		flags[2], flags[3] = "--group", a.GroupID
	}
	switch {
	case a.System:
		flags = append(flags, "--system", "all")
	case a.DomainID != "":
		flags = append(flags, "--domain", a.DomainID)
	default:
		flags = append(flags, "--project", a.ProjectID)
	}
	if a.Inherited {
		flags = append(flags, "--inherited")
	}
	return flags
}
