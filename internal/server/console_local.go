package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/server/console"
)

// RunConsole serves the console on a loopback address until ctx ends, and gives ready its URL. It writes nothing.
func RunConsole(ctx context.Context, settings *config.Config, address string, ready func(url string)) error {
	if host, port, err := net.SplitHostPort(address); err == nil && host == "localhost" {
		address = "127.0.0.1:" + port
	}
	if parsed, err := netip.ParseAddrPort(address); err != nil || !parsed.Addr().IsLoopback() {
		return fmt.Errorf("%q is not a loopback address with a port, such as 127.0.0.1:8900; to serve other machines, set api.console on a server", address)
	}
	local, err := openLocal(ctx, settings)
	if err != nil {
		return err
	}
	defer local.store.Close()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --listen", err)
	}
	pages := console.New()
	guarded, url := console.WithSecret(listener.Addr().String(), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if name, found := console.PageName(r.URL.Path, ""); found {
			pages.Serve(w, r, name, local.subject)
		} else {
			console.Refuse(w, http.StatusNotFound, "Open the address that `keyway console` printed.")
		}
	}))
	served := httpEndpoint{newHTTPServer(guarded, slog.Default())}
	defer context.AfterFunc(ctx, func() { _ = served.Close() })()
	ready(url)
	return served.Serve(listener)
}

// localView is what [Offline] reads, read again whenever a page finds it changed.
// A console makes one page at a time, so it needs no lock.
type localView struct {
	snapshot *directory.Snapshot
	synced   *directory.SyncState
	store    *store.Store
	current  *generation
	// files is the configuration's inputs as last read, and filesErr why they are not shown.
	files    *watcher
	filesErr error
	// declared is what store.files hold. storedSerial is that of the snapshot on which it was last laid.
	declared     directory.Edit
	storedSerial uint64
}

func openLocal(ctx context.Context, settings *config.Config) (l *localView, err error) {
	l = &localView{}
	if l.store, err = store.Open(ctx, settings.Store, string(settings.StateDir), nil); err != nil {
		return nil, err
	}
	if err = l.load(settings); err == nil {
		_, err = l.subject(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, l.store.Close())
	}
	return l, nil
}

// Current implements decision.Directory.
func (l *localView) Current() (*directory.Snapshot, error) { return l.snapshot, nil }

// SyncState is as of the latest page.
func (l *localView) SyncState() *directory.SyncState { return l.synced }

func (l *localView) load(settings *config.Config) error {
	l.files = newWatcher(settings.Inputs())
	declared, filesErr := store.ReadFiles(config.Strings(settings.Store.Files))
	engine, engineErr := decision.New(settings, l)
	if err := errors.Join(engineErr, filesErr); err != nil {
		return err
	}
	l.current, l.declared, l.storedSerial = &generation{settings: settings, engine: engine, loadedAt: time.Now()}, declared, 0
	return nil
}

func (l *localView) subject(ctx context.Context) (console.Subject, error) {
	if !l.files.unchanged() {
		l.reload()
	}
	stored, err := l.store.Load(ctx)
	if err != nil {
		return console.Subject{}, err
	}
	if serial := stored.Serial(); serial != l.storedSerial {
		if len(l.current.settings.Store.Files) > 0 {
			if stored, err = stored.With(l.declared); err != nil {
				return console.Subject{}, err
			}
		}
		l.snapshot, l.storedSerial = stored, serial
	}
	l.synced = l.store.SyncState()
	return console.Subject{
		Settings: l.current.settings, Engine: l.current.engine, Store: l.store, Expiries: l.current.expiries(), Warnings: l.current.identityWarnings(l.snapshot),
	}, l.filesErr
}

func (l *localView) reload() {
	before := l.current.settings
	l.files = newWatcher(l.files.paths)
	settings, err := config.Load(before.Position.File)
	if err == nil {
		if keys := restartFor(before, settings); slices.Contains(keys, "store") || slices.Contains(keys, "state_dir") {
			err = errors.New("the configuration names another store now; start keyway console again")
		} else {
			err = l.load(settings)
		}
	}
	l.filesErr = err
}
