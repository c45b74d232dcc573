// Package console is the read-only web console. It arranges the answers of packages
// decision, access and store as HTML, and decides nothing itself.
//
// All pages lie side by side under [Path] and link to each other relatively,
// so a proxy may put any prefix before it.
package console

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	g "maragu.dev/gomponents"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/server/telemetry"
)

// Path is where the console's first page is.
const Path = "/console/"

const (
	// pageTimeout bounds a page, with its wait for others.
	pageTimeout = 20 * time.Second
	// partTimeout is what a page spends on a search that a link can take further.
	partTimeout = 150 * time.Millisecond
)

// Subject is what one page is about.
type Subject struct {
	Settings *config.Config
	Engine   *decision.Engine
	Store    *store.Store
	Expiries []telemetry.Expiry
	// Warnings are those that neither the engine nor the directory knows of.
	Warnings []string
	// Activity is nil where no checks are answered.
	Activity *Activity
	// Visitor is the name of whoever is looking, if it is known.
	Visitor string
}

// Console serves the pages, to visitors whom its caller has admitted.
type Console struct {
	turns    turns
	surveys  surveyCache
	warnings warningCache
}

// New returns a console, which does nothing between visits.
func New() *Console { return &Console{turns: newTurns()} }

// visit is one request for a page.
type visit struct {
	Subject
	console *Console
	ctx     context.Context
	query   url.Values
	now     time.Time
	dir     *directory.Snapshot
}

// page is what a visit gets.
type page struct {
	section     section
	title, lead string
	body        g.Node
	// status is 200 if zero.
	status int
}

// Serve answers a request for the page with a name, which is what follows [Path].
func (c *Console) Serve(w http.ResponseWriter, r *http.Request, name string, find func(context.Context) (Subject, error)) {
	switch {
	case name == withoutSlash:
		Redirect(w, "."+Path)
		return
	case r.Method == http.MethodPost && name == "explain":
		redirectExplain(w, r)
		return
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.Header().Set("Allow", "GET, HEAD")
		Refuse(w, http.StatusMethodNotAllowed, "The console only reads. Make changes with the commands that it shows.")
		return
	}
	ctx, cancel := context.WithTimeout(opa.WithoutValues(r.Context()), pageTimeout)
	defer cancel()
	v := &visit{console: c, ctx: ctx, query: r.URL.Query()}
	made, err := v.make(name, find)
	if err != nil {
		made = page{title: "This cannot be shown now", status: http.StatusServiceUnavailable, body: problem(err)}
	}
	send(w, made, navigation(made.section, v.Visitor))
}

func (v *visit) make(name string, find func(context.Context) (Subject, error)) (made page, err error) {
	turn, err := v.console.turns.take(v.ctx)
	if err != nil {
		return page{}, err
	}
	var checksBefore int
	defer func() { turn.end(v.Activity.checks() - checksBefore) }()
	if v.Subject, err = find(v.ctx); err != nil {
		return page{}, err
	}
	checksBefore = v.Activity.checks()
	if v.dir, err = v.Engine.Directory(); err != nil {
		return page{}, err
	}
	v.now = time.Now()
	v.dir = v.dir.At(v.now)
	if made = v.page(name); v.ctx.Err() != nil {
		return page{}, fmt.Errorf("the page took more than %s; try again, or use the command line", pageTimeout)
	}
	return made, nil
}

func (v *visit) page(name string) page {
	switch name {
	case "":
		return v.overview()
	case "explain":
		return v.explain()
	case "access":
		return v.access()
	case "holders":
		return v.holders()
	case "directory":
		return v.search()
	case "user":
		return v.user()
	case "group":
		return v.group()
	case "project":
		return v.project()
	case "history":
		return v.history()
	case "denials":
		return v.denials()
	}
	return page{title: "No such page", status: http.StatusNotFound, body: empty("The console has no page at this address.", link("./", "Go to the overview"))}
}

// withoutSlash is the name of Path less its last slash, from where relative links would miss.
const withoutSlash = ".."

// PageName returns the name of the page at a path, which may start with a prefix.
func PageName(path, prefix string) (name string, found bool) {
	for _, start := range []string{prefix + Path, Path} {
		if path+"/" == start {
			return withoutSlash, true
		}
		if name, found = strings.CutPrefix(path, start); found {
			return name, true
		}
	}
	return "", false
}

// Redirect sends the browser to an address that is relative to the one it asked for.
func Redirect(w http.ResponseWriter, to string) {
	protect(w.Header())
	w.Header().Set("Location", to) // http.Redirect would resolve it, without a proxy's prefix.
	w.WriteHeader(http.StatusSeeOther)
}

// Refuse answers a visitor who is not admitted.
func Refuse(w http.ResponseWriter, status int, advice string) {
	send(w, page{title: http.StatusText(status), status: status, body: card("", prose(advice))}, nil)
}
