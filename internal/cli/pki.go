package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/cli/starter"
	"github.com/keyway/keyway/internal/identity/peer"
)

func pkiCommand() *cobra.Command {
	return group("pki", "Make a CA and a signing certificate", pkiSetupCommand())
}

func pkiSetupCommand() *cobra.Command {
	var setup starter.PKI
	cmd := &cobra.Command{
		Use:   "setup DIR",
		Short: "Make a CA and a certificate for signing tokens and messages",
		Long: `Make a CA (ca.pem, ca.key) and a signing certificate (NAME.pem, NAME.key) in DIR.
If DIR has a CA already, it issues the certificate. No file is ever overwritten.`,
		Args:    operands("DIR"),
		Example: "  keyway pki setup signing --signer billing",
	}
	cmd.Flags().StringVar(&setup.Signer, "signer", "signer", "the `NAME` of the signer: its certificate's CN, and its files")
	cmd.Flags().StringVar(&setup.Organization, "organization", "keyway", "the `NAME` for the O in the certificates' subjects")
	cmd.Flags().StringVar(&setup.KeyType, "key-type", "ecdsa", "the `TYPE` of key: ecdsa (P-256) or rsa (3072 bits)")
	cmd.Flags().IntVar(&setup.Days, "days", 730, "the signing certificate is valid for `N` days; a new CA is for ten years")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		setup.Folder = args[0]
		signer, written, err := setup.Write()
		if err != nil {
			return err
		}
		described, err := peer.FromSigner(signer)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "wrote    %s\nsigner   %s\nissuer   %s\nexpires  %s\n",
			strings.Join(written, ", "), described.Subject, described.Issuer, signer.NotAfter.Format(time.DateOnly))
		return nil
	}
	return cmd
}
