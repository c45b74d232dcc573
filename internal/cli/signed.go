package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/signed"
	"github.com/keyway/keyway/internal/policy"
)

// keyFlags name the key that `token sign` and `message sign` sign with.
type keyFlags struct{ cert, key string }

func addKeyFlags(cmd *cobra.Command) *keyFlags {
	flags := &keyFlags{}
	cmd.Flags().StringVar(&flags.cert, "cert", "", "the `FILE` of the signing certificate")
	cmd.Flags().StringVar(&flags.key, "key", "", "the `FILE` of its private key")
	return flags
}

func (f *keyFlags) load() (cms.Key, error) {
	if f.cert == "" || f.key == "" {
		return cms.Key{}, errors.New("give the signer's --cert FILE and --key FILE; `keyway pki setup DIR` makes them")
	}
	return signed.LoadKey(config.Path(f.cert), config.Path(f.key))
}

// signerFlags say whom `token verify` and `message verify` believe. Each takes
// the place of its key in the configuration's signed section.
type signerFlags struct {
	config                  *configFlag
	cas, signers, audiences []string
	revoked                 string
	allowWeak               bool
}

func addSignerFlags(cmd *cobra.Command) *signerFlags {
	flags := &signerFlags{config: addOptionalConfigFlag(cmd, "the configuration `FILE`; without --ca, the default is "+defaultConfig)}
	cmd.PreRun = func(*cobra.Command, []string) {
		if _, err := os.Stat(defaultConfig); err == nil && len(flags.cas) == 0 {
			flags.config.fallBack()
		}
	}
	cmd.Flags().StringArrayVar(&flags.cas, "ca", nil, "a `FILE` of CAs, among them the signer's direct issuer; repeatable")
	cmd.Flags().StringArrayVar(&flags.signers, "signers", nil, "a `FILE` of signing certificates; repeatable")
	cmd.Flags().BoolVar(&flags.allowWeak, "allow-weak", false, "accept SHA-1 and RSA keys under 2048 bits")
	return flags
}

// open returns the verifier and, with -c, the directory that decides entitlement.
func (f *signerFlags) open(cmd *cobra.Command) (verifier *signed.Verifier, dir *directory.Snapshot, err error) {
	if f.config.path == "" {
		verifier, err = f.verifier(nil, nil)
		return verifier, nil, err
	}
	err = f.config.withStore(cmd, func(opened openedStore) error {
		trust, trustErr := peer.New(opened.settings.Certificates)
		apiPolicy, err := policy.LoadAPIRules(opened.settings.API)
		if err := errors.Join(trustErr, err); err != nil {
			return err
		}
		if verifier, err = f.verifier(opened.settings.Signed, signed.NewRules(opened.settings, trust, apiPolicy)); err != nil {
			return err
		}
		verifier.AgeLimit = authn.NewAgeLimit(opened.settings.Keystone, opened.SyncState)
		dir, err = opened.read(cmd)
		return err
	})
	return verifier, dir, err
}

func (f *signerFlags) verifier(section *config.Signed, rules *signed.Rules) (*signed.Verifier, error) {
	if section == nil && len(f.cas) == 0 {
		return nil, errors.New("give --ca FILE, or with -c a configuration that has a signed section")
	} else if section == nil {
		section = &config.Signed{}
	}
	if len(f.cas) > 0 {
		section.CAFiles, section.CAURL = asPaths(f.cas), ""
	}
	if len(f.signers) > 0 {
		section.SignerFiles, section.SignersURL = asPaths(f.signers), ""
	}
	if len(f.audiences) > 0 {
		section.JWTAudiences = f.audiences
	}
	if f.revoked != "" {
		section.Revocations = &config.Revocations{File: config.Path(f.revoked)}
	}
	section.AllowWeak = section.AllowWeak || f.allowWeak
	// Verifying must not need the private key with which the server signs its list.
	section.CertFile, section.KeyFile = "", ""
	if err := section.Complete(); err != nil {
		return nil, err
	}
	return signed.New(section, rules)
}

func asPaths(names []string) []config.Path {
	paths := make([]config.Path, len(names))
	for i, name := range names {
		paths[i] = config.Path(name)
	}
	return paths
}

// printVerdict writes a verdict for people, with further lines about what was signed.
func printVerdict(out io.Writer, verdict signed.Verdict, checked string, lines ...string) {
	if !verdict.Valid {
		fmt.Fprintf(out, "not valid (%s): %s\n", verdict.Reason, verdict.Detail)
		return
	}
	fmt.Fprintf(out, "valid\nsigner   %s\n", verdict.Signer.Subject)
	for _, line := range lines {
		fmt.Fprintln(out, line)
	}
	if verdict.EntitlementChecked {
		fmt.Fprintf(out, "Checked %s, and entitlement: %s.\n", checked, verdict.Detail)
	} else {
		fmt.Fprintf(out, "Checked %s, and that is all: add -c to ask whether this signer may sign for this.\n", checked)
	}
}

func exitFor(verdict signed.Verdict) error {
	if !verdict.Valid {
		return errDenied
	}
	return nil
}
