package console

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"net/http"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"
)

//go:embed style.css
var stylesheet string

// section is an entry of the navigation.
type section string

const (
	overviewSection  section = "Overview"
	explainSection   section = "Explain"
	accessSection    section = "Access"
	directorySection section = "Directory"
	denialsSection   section = "Denials"
)

// protect allows a page its own stylesheet and forms, and nothing else: no script, image or frame.
func protect(header http.Header) {
	sum := sha256.Sum256([]byte(stylesheet))
	header.Set("Content-Security-Policy", "default-src 'none'; style-src 'sha256-"+base64.StdEncoding.EncodeToString(sum[:])+
		"'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'")
	header.Set("Cache-Control", "no-store")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
}

func send(w http.ResponseWriter, p page, navigation g.Node) {
	protect(w.Header())
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(cmp.Or(p.status, http.StatusOK))
	document := h.Doctype(h.HTML(h.Lang("en"),
		h.Head(
			h.Meta(h.Charset("utf-8")), h.Meta(h.Name("viewport"), h.Content("width=device-width, initial-scale=1")),
			h.TitleEl(text(p.title+" · keyway")), h.StyleEl(g.Raw(stylesheet)),
		),
		h.Body(
			h.Header(h.Class("bar"), h.A(h.Class("skip"), h.Href("#main"), text("Skip to the content")),
				h.Span(h.Class("brand"), icon("M12 3a5 5 0 0 0-2.2 9.5L8.5 21h7l-1.3-8.5A5 5 0 0 0 12 3z"), text("keyway")), navigation),
			h.Main(h.ID("main"), h.H1(text(p.title)), g.If(p.lead != "", h.P(h.Class("lead"), text(p.lead))), p.body),
		),
	))
	out := bufio.NewWriter(w)
	_, _ = document.Render(out), out.Flush() // They fail only if the visitor has gone.
}

func navigation(current section, visitor string) g.Node {
	entry := func(s section, address, outline string) g.Node {
		return h.A(h.Href(address), g.If(s == current, h.Aria("current", "page")), icon(outline), text(string(s)))
	}
	return g.Group{
		h.Nav(h.Aria("label", "Sections"),
			entry(overviewSection, "./", "M4 20V11M10 20V4M16 20v-7M21 20H3"),
			entry(explainSection, "explain", "M5 4v12h6M5 8h6M15 8h5M15 16h5"),
			entry(accessSection, "access", "M4 4h16v16H4zM4 10h16M10 4v16"),
			entry(directorySection, "directory", "M12 4a4 4 0 1 0 0 8 4 4 0 0 0 0-8zM4 21c1-7 15-7 16 0"),
			entry(denialsSection, "denials", "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM6 6l12 12"),
		),
		h.P(h.Class("visitor"), g.If(visitor != "", h.Strong(text(visitor))), text("Read-only")),
	}
}

func icon(outline string) g.Node {
	return h.SVG(h.Class("icon"), g.Attr("viewBox", "0 0 24 24"), h.Aria("hidden", "true"), g.El("path", g.Attr("d", outline)))
}
