package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/signed"
)

func messageCommand() *cobra.Command {
	return group("message", "Sign and verify messages", messageSignCommand(), messageVerifyCommand())
}

func messageSignCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign --cert FILE --key FILE MESSAGE",
		Short: "Sign any file as CMS",
		Long: `Sign the bytes of the file MESSAGE ("-" is standard input), and write a CMS
message with the signer's certificate to standard output.`,
		Args:    operands("MESSAGE"),
		Example: "  keyway message sign --cert signer.pem --key signer.key order.json > order.cms",
	}
	keyFiles := addKeyFlags(cmd)
	format := cmd.Flags().String("format", "pem", "the `FORMAT`: pem, der or smime")
	detached := cmd.Flags().Bool("detached", false, "write only the signature, without the content")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		wrap, known := map[string]func([]byte) []byte{"pem": cms.PEM, "smime": cms.SMIME, "der": func(der []byte) []byte { return der }}[strings.ToLower(*format)]
		if !known {
			return fmt.Errorf("--format is %q; use pem, der or smime", *format)
		}
		key, err := keyFiles.load()
		if err != nil {
			return err
		}
		_, content, err := readInput(cmd, args[0])
		if err != nil {
			return err
		}
		der, err := key.SignMessage(content, *detached)
		if err == nil {
			_, err = cmd.OutOrStdout().Write(wrap(der))
		}
		return err
	}
	return cmd
}

type messageVerification struct {
	signers          *signerFlags
	purpose          signed.Purpose
	system           string
	contentFile, out string
	asJSON           *bool
}

func messageVerifyCommand() *cobra.Command {
	var v messageVerification
	cmd := &cobra.Command{
		Use:   "verify (-c FILE [--rule RULE] (--domain ID | --project ID | --system all) | --ca FILE) MESSAGE",
		Short: "Verify a CMS message, and that its signer may sign it",
		Long: `Check the signature of the file MESSAGE ("-" is standard input), in PEM, DER or
S/MIME. With -c, the signer must also pass a rule of the API's policy with the
roles that it holds in the scope. With only --ca, the signature is all that is checked.

For a project, the signer's roles on its domain are tried next. The rule's target
has domain_id, project_id and system_scope. What "openssl cms -sign" writes is read
too, with one RSA (PKCS #1 v1.5) or ECDSA signer, named by issuer and serial.`,
		Args:    operands("MESSAGE"),
		RunE:    func(cmd *cobra.Command, args []string) error { return v.run(cmd, args[0]) },
		Example: "  keyway message verify -c keyway.yaml --project shop order.cms\n  keyway message verify --ca ca.pem --out order.json order.cms",
	}
	v.signers, v.asJSON = addSignerFlags(cmd), addJSONFlag(cmd)
	cmd.Flags().StringVar(&v.purpose.Rule, "rule", signed.MessageRule, "the `RULE` that the signer must pass")
	cmd.Flags().StringVar(&v.purpose.Scope.DomainID, "domain", "", "the `ID` of the domain that the message speaks for")
	cmd.Flags().StringVar(&v.purpose.Scope.ProjectID, "project", "", "the `ID` of the project that the message speaks for")
	cmd.Flags().StringVar(&v.system, "system", "", "`all`, if the message speaks for the system")
	cmd.Flags().StringVar(&v.contentFile, "content", "", "the `FILE` that a detached signature signs")
	cmd.Flags().StringVar(&v.out, "out", "", "write the content of a valid message to `FILE` (- is standard output)")
	return cmd
}

func (v *messageVerification) checkFlags(cmd *cobra.Command, path string) error {
	v.purpose.Scope.System = v.system != ""
	switch {
	case v.system != "" && v.system != "all":
		return errors.New("the only value of --system is all")
	case v.signers.config.path == "" && (cmd.Flags().Changed("rule") || v.purpose != signed.Purpose{Rule: signed.MessageRule}):
		return errors.New("a rule or a scope needs -c FILE, for the directory and the policy")
	case path == "-" && v.contentFile == "-":
		return errors.New("only one of the message and --content can be standard input")
	}
	return nil
}

func (v *messageVerification) run(cmd *cobra.Command, path string) error {
	if err := v.checkFlags(cmd, path); err != nil {
		return err
	}
	verifier, dir, err := v.signers.open(cmd)
	if err == nil && dir != nil {
		err = verifier.CheckPurpose(v.purpose)
	}
	if err != nil {
		return err
	}
	_, raw, err := readInput(cmd, path)
	var detached []byte
	if err == nil && v.contentFile != "" {
		_, detached, err = readInput(cmd, v.contentFile)
		detached = append([]byte{}, detached...) // An empty file is content too.
	}
	if err != nil {
		return err
	}
	verdict, content, err := verifier.JudgeMessage(cmd.Context(), raw, detached, v.purpose, dir, time.Now())
	if err != nil {
		return err
	}
	report := cmd.OutOrStdout()
	if v.out == "-" {
		report = cmd.ErrOrStderr()
	}
	if verdict.Valid {
		if err := v.writeContent(cmd.OutOrStdout(), content); err != nil {
			return err
		}
	}
	if *v.asJSON {
		return cmp.Or(printJSON(report, signed.MessageVerdict{Verdict: verdict, Content: content}), exitFor(verdict))
	}
	printVerdict(report, verdict, "the signature", fmt.Sprintf("content  %d bytes", len(content)))
	return exitFor(verdict)
}

func (v *messageVerification) writeContent(stdout io.Writer, content []byte) error {
	switch v.out {
	case "":
		return nil
	case "-":
		_, err := stdout.Write(content)
		return err
	}
	return os.WriteFile(v.out, content, 0o600)
}
