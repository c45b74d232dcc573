package cli

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/internal/identity/peer"
)

func certCommand() *cobra.Command {
	return group("cert", "Look at certificates", certShowCommand())
}

// certificateView leaves out what a forwarded certificate does not tell.
type certificateView struct {
	Attributes         map[string]string `json:"attributes"`
	Issuer             string            `json:"issuer,omitempty"`
	ProviderID         string            `json:"idp_id,omitempty"`
	Thumbprint         string            `json:"thumbprint,omitempty"`
	KeystoneThumbprint string            `json:"keystone_thumbprint,omitempty"`
}

func certShowCommand() *cobra.Command {
	var xfcc string
	cmd := &cobra.Command{
		Use:   "show (PEM | --xfcc TEXT)",
		Short: "Show what a mapping sees of a certificate",
		Long: `Show what a mapping sees of a certificate, with its identity provider's id and
its thumbprints. Nothing is verified. Of a file with several certificates the
first is shown; "-" reads standard input.`,
		Args:    optionalOperand("PEM"),
		Example: "  keyway cert show alex.pem",
	}
	cmd.Flags().StringVar(&xfcc, "xfcc", "", "show the last element of this x-forwarded-client-cert `TEXT`")
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var certificate *peer.Certificate
		var err error
		switch fromHeader := cmd.Flags().Changed("xfcc"); {
		case fromHeader == (len(args) == 1):
			return errors.New("give either a certificate file or --xfcc TEXT")
		case fromHeader:
			certificate, err = peer.Last(xfcc)
		default:
			certificate, err = readCertificate(cmd, args[0])
		}
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), viewOf(certificate))
		}
		return viewOf(certificate).print(cmd.OutOrStdout())
	}
	return cmd
}

// readCertificate describes the first certificate of a file.
func readCertificate(cmd *cobra.Command, path string) (*peer.Certificate, error) {
	name, raw, err := readInput(cmd, path)
	if err != nil {
		return nil, err
	}
	chain, err := textfile.ParseCertificates(name, raw)
	if err != nil {
		return nil, err
	}
	return peer.FromX509(chain[0])
}

func viewOf(certificate *peer.Certificate) certificateView {
	thumbprints := certificate.Thumbprints()
	view := certificateView{
		Attributes: map[string]string{}, Issuer: certificate.Issuer,
		Thumbprint: thumbprints.RFC8705, KeystoneThumbprint: thumbprints.Keystone,
	}
	for name, values := range certificate.Attributes() {
		view.Attributes[name] = strings.Join(values, ";")
	}
	if certificate.Issuer != "" {
		view.ProviderID = certificate.ProviderID()
	}
	return view
}

func (v certificateView) print(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row := func(name, value string) {
		switch {
		case value == "":
			value = "(unknown: the header does not hold the certificate)"
		case value != strings.TrimSpace(value) || strings.ContainsFunc(value, func(r rune) bool { return !unicode.IsPrint(r) }):
			value = strconv.Quote(value)
		}
		fmt.Fprintf(table, "%s\t%s\n", name, value)
	}
	row("issuer", v.Issuer)
	row("identity provider", v.ProviderID)
	row("thumbprint (RFC 8705)", v.Thumbprint)
	row("thumbprint (Keystone)", v.KeystoneThumbprint)
	fmt.Fprintln(table)
	for _, name := range slices.Sorted(maps.Keys(v.Attributes)) {
		row(name, v.Attributes[name])
	}
	return table.Flush()
}
