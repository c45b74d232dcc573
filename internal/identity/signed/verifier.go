// Package signed verifies tokens and messages offline, by their signature, and
// decides whether the signer was entitled to sign them.
//
// Those are two steps. The first finds who signed. The second sends that
// certificate through the trust, mapping, directory and policy that a caller's meets.
package signed

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/format/dn"
	"github.com/keyway/keyway/internal/identity/authn"
)

// Verifier is the signed section of one configuration, loaded. It is safe for concurrent use.
type Verifier struct {
	// AgeLimit, if set before the first use, holds the verdicts of JudgeToken and JudgeMessage to keystone.max_age.
	AgeLimit *authn.AgeLimit

	*standards
	settings    *config.Signed
	keyring     *feed[keyring]
	revocations *feed[revocationList]
	// listKey is nil if the served list is not signed.
	listKey *cms.Key
}

// New reads the files that the section names, and reports all of its mistakes
// at once. It fetches nothing. Without rules, only signatures can be checked.
func New(settings *config.Signed, rules *Rules) (*Verifier, error) {
	v := &Verifier{settings: settings, standards: &standards{allowWeak: settings.AllowWeak, centralNames: map[string]bool{}, rules: rules}}
	client, err := newClient(settings.TLS)
	if err != nil {
		return nil, err
	}
	signers, err := v.openKeyring(client)
	if err := errors.Join(err, v.readCentral(signers), v.readListKey(), v.checkRules()); err != nil {
		return nil, err
	}
	if err := v.openRevocations(client); err != nil {
		return nil, err
	}
	return v, nil
}

// readCentral checks the names against the signers in files, unless more may be fetched.
func (v *Verifier) readCentral(signers []*x509.Certificate) error {
	var listed, subjects []string
	if v.settings.SignersURL == "" {
		for _, certificate := range signers {
			subject, _ := dn.FromDER(certificate.RawSubject)
			listed, subjects = append(listed, subject.Key()), append(subjects, subject.String())
		}
	}
	var errs []error
	for _, text := range v.settings.TrustedForAll {
		name, err := dn.Parse(text)
		closest, known := suggest.Closest(text, subjects)
		switch {
		case err != nil || name.IsEmpty():
			err = fmt.Errorf(`%q is not a signer's subject, such as "CN=signer,O=acme" in quotes`, text)
		case !known || slices.Contains(listed, name.Key()):
			v.centralNames[name.Key()] = true
		case slices.Contains(listed, name.Reversed().Key()):
			err = fmt.Errorf("the parts of %q are in reverse order; write %q", text, name.Reversed())
		default:
			err = fmt.Errorf("no certificate of signer_files has the subject %q; the closest is %q", text, closest)
		}
		if err != nil {
			errs = append(errs, v.settings.Position.Errorf("trusted_for_all: %w", err))
		}
	}
	return errors.Join(errs...)
}

func (v *Verifier) readListKey() error {
	if v.settings.CertFile == "" {
		return nil
	}
	key, err := LoadKey(v.settings.CertFile, v.settings.KeyFile)
	if err != nil {
		return err
	}
	if _, err := key.SignBare(nil); err != nil {
		return fmt.Errorf("%s: %w", v.settings.KeyFile, err)
	}
	v.listKey = &key
	return nil
}

// checkRules finds a policy.defaults that left this package's rules out.
func (v *Verifier) checkRules() error {
	if v.rules == nil {
		return nil
	}
	_, tokenErr := v.rules.policy.Rule(tokenRule)
	_, roleErr := v.rules.policy.Rule(roleRule)
	return errors.Join(tokenErr, roleErr)
}

// Run polls the revocation list and the certificates at URLs until ctx ends.
// Without it each is read once, when first needed.
func (v *Verifier) Run(ctx context.Context, log *slog.Logger) {
	var polls sync.WaitGroup
	polls.Go(func() { v.keyring.run(ctx, log) })
	polls.Go(func() { v.revocations.run(ctx, log) })
	polls.Wait()
}

// Certificates returns the CAs and the signing certificates, with the one that signs the revocation list.
func (v *Verifier) Certificates(ctx context.Context, now time.Time) (cas, signers []*x509.Certificate, err error) {
	v.keyring.load(ctx, now)
	keys, err := v.keyring.current(now)
	if err != nil {
		return nil, nil, err
	}
	if v.listKey != nil && !keys.lists(v.listKey.Chain[0]) {
		return keys.cas, slices.Concat(keys.signers, v.listKey.Chain[:1]), nil
	}
	return keys.cas, keys.signers, nil
}
