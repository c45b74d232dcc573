package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/server/telemetry"
)

const (
	statusTimeout = 10 * time.Second
	// expiresSoon is how far ahead status and validate warn of an expiry.
	expiresSoon = 30 * 24 * time.Hour
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the state of a running server",
		Long: "Show a running server's directory revision and staleness, its policies and bundles, its last reload error, and the certificates " +
			"and CRLs that expire within 30 days. Exit 1 if it is stale, a reload or a bundle failed, or one has expired.",
		Args:    operands(),
		Example: "  keyway status\n  keyway status -c /etc/keyway/keyway.yaml --json",
	}
	configFile, asJSON := addOptionalConfigFlag(cmd, "ask the admin address of the configuration in `FILE`"), addJSONFlag(cmd)
	admin := cmd.Flags().String("admin", "127.0.0.1:9193", "the server's admin `ADDRESS`, in place of the one in the configuration")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		address := config.Address(strings.TrimPrefix(*admin, "http://"))
		if configFile.path != "" && !cmd.Flags().Changed("admin") {
			var err error
			if address, err = config.AdminAddress(configFile.path); err != nil {
				return fmt.Errorf("%w\nname the server with --admin ADDRESS to ask it all the same", err)
			}
		}
		state, err := fetchState(cmd.Context(), address)
		if err != nil {
			return fmt.Errorf("no status from %s: %w; is the server running, and is that its listen.admin?", address, err)
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), state)
		} else {
			err = printState(cmd.OutOrStdout(), state)
		}
		if err == nil && !isHealthy(state) {
			return errDenied
		}
		return err
	}
	return cmd
}

func fetchState(ctx context.Context, address config.Address) (state telemetry.State, err error) {
	client := http.Client{Timeout: statusTimeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			network, where := address.Split()
			return new(net.Dialer).DialContext(ctx, network, where)
		},
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost/status", nil)
	if err != nil {
		return state, err
	}
	response, err := client.Do(request)
	if err != nil {
		return state, errors.Unwrap(err) // Without the URL, whose host is made up.
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return state, fmt.Errorf("it answered %s", response.Status)
	}
	return state, json.NewDecoder(response.Body).Decode(&state)
}

func isHealthy(state telemetry.State) bool {
	for _, service := range state.Services {
		if slices.ContainsFunc(service.Bundles, func(bundle telemetry.BundleState) bool { return bundle.Error != "" }) {
			return false
		}
	}
	expired := func(expiry telemetry.Expiry) bool { return time.Until(expiry.At) <= 0 }
	stale := slices.ContainsFunc(state.Keystone.All(), func(c telemetry.Confirmation) bool { return c.Stale })
	return !stale && state.Directory.Current && state.Reload.Error == "" && !slices.ContainsFunc(state.Expiries, expired)
}

func printState(out io.Writer, state telemetry.State) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row := func(label, text string) {
		fmt.Fprintf(table, "%s\t%s\n", label, strings.ReplaceAll(text, "\n", "\n\t"))
	}
	row("server", fmt.Sprintf("keyway %s, up %s", state.Version, time.Since(state.StartedAt).Round(time.Second)))

	dir := state.Directory
	if dir.Current {
		row("directory", fmt.Sprintf("revision %d, proved current %.1fs ago (max_staleness %gs)", dir.Revision, dir.StalenessSeconds, dir.MaxStalenessSeconds))
	} else {
		row("directory", fmt.Sprintf("STALE at revision %d, for %.0fs; checks get 503", dir.Revision, dir.StalenessSeconds))
	}
	if dir.Error != "" {
		row("store error", dir.Error)
	}
	for _, confirmation := range state.Keystone.All() {
		row("keystone", describeConfirmation(confirmation, state.Keystone.MaxAgeSeconds))
	}
	for _, service := range state.Services {
		row("service", fmt.Sprintf("%s: %s, policy %s", service.Name, count(service.Routes, "route"), service.PolicyHash))
		for _, bundle := range service.Bundles {
			row("bundle", fmt.Sprintf("%s: revision %q, confirmed %.0fs ago", bundle.URL, bundle.Revision, bundle.AgeSeconds))
			if bundle.Error != "" {
				row("BUNDLE FAILED", bundle.Error)
			}
		}
	}
	row("loaded", state.Reload.LoadedAt.Format(time.RFC3339))
	if state.Reload.Error != "" {
		row("RELOAD FAILED", state.Reload.Error)
	}
	if len(state.Reload.RestartFor) > 0 {
		row("restart for", strings.Join(state.Reload.RestartFor, ", "))
	}
	for _, warning := range expiryWarnings(state.Expiries) {
		row("expiry", warning)
	}
	return table.Flush()
}

func expiryWarnings(expiries []telemetry.Expiry) []string {
	var warnings []string
	for _, expiry := range expiries {
		if left := time.Until(expiry.At); left <= 0 {
			warnings = append(warnings, fmt.Sprintf("%s %s EXPIRED at %s", expiry.Kind, expiry.Name, expiry.At.Format(time.RFC3339)))
		} else if left < expiresSoon {
			warnings = append(warnings, fmt.Sprintf("%s %s expires at %s", expiry.Kind, expiry.Name, expiry.At.Format(time.RFC3339)))
		}
	}
	return warnings
}
