package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone"
	"github.com/keyway/keyway/internal/keystone/mirror"
	"github.com/keyway/keyway/internal/keystone/notification"
	"github.com/keyway/keyway/internal/server/telemetry"
)

func keystoneCommand() *cobra.Command {
	return group("keystone", "Follow an OpenStack Keystone", keystoneSyncCommand())
}

func keystoneSyncCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sync",
		Short: "Copy Keystone's directory into the store",
		Long: "Copy Keystone's domains, projects, users, groups, roles, assignments, identity providers and mappings into the store. " +
			"Only differences are written. A domain that cannot be read stays as it was, the others are copied, and the exit code is 2. " +
			"The login comes from the configuration's keystone section, or else from OS_CLOUD or the other OS_* variables.\n\n" +
			"A record whose id another owner has is left alone. If another owner has a role of the same name, that one is granted, with what it implies there. " +
			"If any other name is taken, the record is copied as `name (id)`, and a federated user always yields a shared name. " +
			"A record that keyway cannot hold, such as a role with a comma, is left out with what depends on it.",
		Args:    operands(),
		Example: "  keyway keystone sync --dry-run\n  keyway keystone sync --watch",
	}
	file, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	var m mirror.Mirror
	cmd.Flags().BoolVar(&m.DryRun, "dry-run", false, "show the differences and write nothing")
	cmd.Flags().BoolVar(&m.AllowMassDelete, "allow-mass-delete", false, "go on although a large share of the records would be deleted; with --watch, only in the first run that writes")
	watch := cmd.Flags().Bool("watch", false, "run again after each keystone.interval, and follow keystone.notifications, until stopped")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "watch")
	addReasonFlag(cmd)
	cmd.Annotations = map[string]string{actorAnnotation: "keystone sync"}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return file.withStore(cmd, func(opened openedStore) error {
			m.Settings, m.Store = cmp.Or(opened.settings.Keystone, config.DefaultKeystone()), opened.Store
			// A login that cannot be read is a mistake to report now, not one to retry.
			if _, err := keystone.Connect(m.Settings.KeystoneLogin); err != nil {
				return err
			}
			if settings := m.Settings.Notifications; settings != nil && *watch {
				if err := notification.Check(settings); err != nil {
					return err
				}
			}
			if tokens := opened.settings.Tokens.Keystone; tokens != nil {
				m.TokenLogin = &tokens.KeystoneLogin
			}
			if !m.DryRun {
				opened.writeFiles(cmd)
			}
			printer := newSyncPrinter(cmd, *asJSON, m.DryRun)
			m.Progress = func(stage string, records int) {
				printer.progress.show("reading %s: %d records so far", stage, records)
			}
			if *watch {
				return watchKeystone(cmd.Context(), &m, printer)
			}
			return printer.print(m.Run(cmd.Context()))
		})
	}
	return cmd
}

func watchKeystone(ctx context.Context, m *mirror.Mirror, printer *syncPrinter) error {
	registry := prometheus.NewRegistry()
	if network, address := m.Settings.MetricsListen.Split(); address != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, network, address)
		if err != nil {
			return fmt.Errorf("keystone.metrics_listen: %w", err)
		}
		mux := http.NewServeMux()
		mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
		server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
		go server.Serve(listener) //nolint:errcheck // It ends when it is closed.
		defer server.Close()
	}
	m.Watch(ctx, registry, watchPrinter{printer})
	return nil
}

// watchPrinter is a mirror.Observer.
type watchPrinter struct{ *syncPrinter }

func (p watchPrinter) Ran(report mirror.Report, err error) {
	if err := p.print(report, err); err != nil {
		fmt.Fprintf(p.stderr, "keyway: %v; the next run tries again\n", err)
	}
}

func (p watchPrinter) Changed(changes directory.Changes) {
	if err := printChanges(p.stdout, changes, false, p.asJSON); err != nil {
		p.Noted(err.Error())
	}
}

func (p watchPrinter) Noted(message string) { fmt.Fprintf(p.stderr, "keyway: %s\n", message) }

// syncPrinter shows the runs of one sync command.
type syncPrinter struct {
	stdout, stderr io.Writer
	asJSON, dryRun bool
	progress       *progress
	// warned holds the last run's warnings, which a watch does not repeat.
	warned map[string]bool
}

func newSyncPrinter(cmd *cobra.Command, asJSON, dryRun bool) *syncPrinter {
	line := newProgress(cmd)
	line.drawnAt = time.Time{} // No sync is quick.
	return &syncPrinter{stdout: cmd.OutOrStdout(), stderr: cmd.ErrOrStderr(), asJSON: asJSON, dryRun: dryRun, progress: line}
}

// print shows a run's outcome, and returns its error with what to do about it.
func (p *syncPrinter) print(report mirror.Report, err error) error {
	p.progress.erase()
	held := errors.Is(err, mirror.ErrMassDelete)
	if err == nil || held || errors.Is(err, mirror.ErrIncomplete) || len(report.Changes) > 0 {
		p.warn(report.Warnings)
		if err := printChanges(p.stdout, report.Changes, p.dryRun, p.asJSON); err != nil {
			return err
		}
	}
	switch {
	case held:
		return fmt.Errorf("%w; see them with --dry-run, and if that is intended, run with --allow-mass-delete", err)
	case err == nil, errors.Is(err, mirror.ErrIncomplete):
		return err
	}
	return fmt.Errorf("the sync failed: %w", err)
}

func (p *syncPrinter) warn(warnings []string) {
	earlier := p.warned
	p.warned = map[string]bool{}
	for _, warning := range warnings {
		if p.warned[warning] = true; !earlier[warning] {
			warn(p.stderr, "%s", warning)
		}
	}
}

// describeConfirmation is a line of `keyway status`.
func describeConfirmation(c telemetry.Confirmation, maxAgeSeconds float64) string {
	text := "never confirmed"
	if !c.ConfirmedAt.IsZero() {
		text = fmt.Sprintf("confirmed %s ago", time.Duration(c.AgeSeconds)*time.Second)
	}
	if maxAgeSeconds > 0 {
		text += fmt.Sprintf(" (max_age %s)", time.Duration(maxAgeSeconds*float64(time.Second)))
	}
	if c.Stale {
		text = "STALE, " + text + "; its callers get 503"
	}
	if c.DomainID != "" {
		text = fmt.Sprintf("domain %q: %s", cmp.Or(c.DomainName, c.DomainID), text)
	}
	return text
}
