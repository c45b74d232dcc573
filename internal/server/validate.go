package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/format/dn"
	"github.com/keyway/keyway/internal/server/telemetry"
	"github.com/keyway/keyway/mapping"
)

// Report describes a configuration that a server would start with.
type Report struct {
	Services []decision.ServiceSummary
	// Records counts those of the directory that was checked.
	Records  int
	Warnings []string
	Expiries []telemetry.Expiry
}

// Validate loads all that a server would, and reports every mistake at once. It
// connects to Redis only if store.files name records that they do not hold.
func Validate(ctx context.Context, settings *config.Config) (Report, error) {
	snapshot, whole, directoryErr := directoryToValidate(ctx, settings)
	g, err := newGeneration(settings, fixedDirectory{snapshot, new(directory.SyncState)}, nil, nil)
	if err := errors.Join(err, directoryErr); err != nil {
		return Report{}, err
	}
	report := Report{Services: g.engine.Services(), Records: snapshot.Len(), Expiries: g.expiries()}
	report.Warnings = append(g.engine.Warnings(), snapshot.Warnings()...)
	if whole || len(settings.Store.Files) > 0 {
		report.Warnings = append(report.Warnings, providerWarnings(settings.Certificates, snapshot)...)
		report.Warnings = append(report.Warnings, mappingWarnings(settings, snapshot)...)
		report.Warnings = append(report.Warnings, g.engine.RoleWarnings(snapshot)...)
	}
	return report, nil
}

// directoryToValidate also reports whether its result is the whole directory, not just the files.
func directoryToValidate(ctx context.Context, settings *config.Config) (snapshot *directory.Snapshot, whole bool, err error) {
	if !settings.Store.URL.IsSet() {
		read, err := preview(ctx, settings)
		return read.snapshot, true, err
	}
	unconnected, err := store.Open(ctx, settings.Store, string(settings.StateDir), nil)
	if err != nil {
		return nil, false, err
	}
	defer unconnected.Close()
	edit, err := store.ReadFiles(config.Strings(settings.Store.Files))
	if err != nil {
		return nil, false, err
	}
	alone, aloneErr := directory.Empty().With(edit)
	if aloneErr == nil {
		return alone, false, nil
	}
	if snapshot, err = unconnected.Preview(ctx); err != nil && !errors.Is(err, directory.ErrInvalid) {
		err = fmt.Errorf("%w\nthe store might hold what the files lack, but: %w", aloneErr, err)
	}
	return snapshot, true, err
}

// providerWarnings names the trusted issuers whose certificates would map to nobody.
func providerWarnings(certificates config.Certificates, snapshot *directory.Snapshot) []string {
	var warnings []string
	for _, issuer := range certificates.TrustedIssuers {
		provider, found := snapshot.ProviderOfIssuer(mapping.ProviderID(issuer))
		if found && provider.Protocols[certificates.Protocol] != "" {
			continue
		}
		advice := fmt.Sprintf("add {issuer: %q, protocols: {%s: MAPPING_ID}} to identity_providers", issuer, certificates.Protocol)
		if name, err := dn.Parse(issuer); err == nil && !found {
			if _, backwards := snapshot.Provider(mapping.ProviderID(name.Reversed().String())); backwards {
				advice = fmt.Sprintf("one has the same parts in reverse order, %q, which is another name; write both as `keyway cert show` prints the issuer", name.Reversed())
			}
		}
		for other := range snapshot.Providers() {
			if parts := strings.Split(other.Issuer, ","); len(parts) > 1 && slices.Contains(parts, issuer) {
				advice = fmt.Sprintf("if it is a piece of %q, put that name in quotes, since commas split a YAML list", other.Issuer)
			}
		}
		warnings = append(warnings, fmt.Sprintf("the trusted issuer %q has no identity provider with a mapping: %s", issuer, advice))
	}
	return warnings
}
