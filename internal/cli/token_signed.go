package cli

import (
	"cmp"
	"encoding/pem"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/signed"
)

func tokenSignCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign --cert FILE --key FILE BODY",
		Short: "Make a PKI or PKIZ token, or a JWT with an x5c chain",
		Long: `Sign the token body in the file BODY ("-" is standard input), JSON or YAML, and
print the token. For pki and pkiz the body is Keystone's: {"token": …} of v3 or
{"access": …} of v2. For jwt it is the claims.`,
		Args:    operands("BODY"),
		Example: "  keyway token sign --cert signer.pem --key signer.key --format jwt claims.json",
	}
	keyFiles := addKeyFlags(cmd)
	format := cmd.Flags().String("format", "pki", "the `FORMAT`: pki, pkiz or jwt")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		key, err := keyFiles.load()
		if err != nil {
			return err
		}
		name, body, err := readBody(cmd, args[0])
		if err != nil {
			return err
		}
		text, claims, err := signToken(key, strings.ToLower(*format), body)
		if err != nil {
			return fmt.Errorf("%s cannot be signed: %w", name, err)
		}
		if claims.ExpiresAt.Before(time.Now()) {
			warn(cmd.ErrOrStderr(), "the token expired at %s", claims.ExpiresAt.UTC().Format(time.RFC3339))
		}
		fmt.Fprintln(cmd.OutOrStdout(), text)
		return nil
	}
	return cmd
}

// readBody returns a file's one document as JSON on one line, which OpenSSL's handling of line ends cannot change.
func readBody(cmd *cobra.Command, path string) (name string, body []byte, err error) {
	name, raw, err := readInput(cmd, path)
	if err != nil {
		return "", nil, err
	}
	documents, err := textfile.Parse(name, raw)
	if err != nil {
		return "", nil, err
	}
	if len(documents) != 1 {
		return "", nil, fmt.Errorf("%s holds %d documents, and must hold one token body", name, len(documents))
	}
	body, err = textfile.JSON(documents[0])
	return name, body, err
}

// signToken refuses a body that keyway itself would not read.
func signToken(key cms.Key, format string, body []byte) (string, signed.Claims, error) {
	if format == "jwt" {
		return signed.SignJWT(key, body)
	}
	spell, known := map[string]func([]byte) string{"pki": cms.PKI, "pkiz": cms.PKIZ}[format]
	if !known {
		return "", signed.Claims{}, fmt.Errorf("--format is %q; use pki, pkiz or jwt", format)
	}
	claims, err := signed.ParseBody(body)
	if err != nil {
		return "", claims, err
	}
	der, err := key.SignBare(body)
	if err != nil {
		return "", claims, err
	}
	text := spell(der)
	if _, err := cms.ParseToken(text); err != nil && format == "pki" {
		return "", claims, fmt.Errorf("signed, it has %d bytes, and a PKI token has from 256 to 16,383; use --format pkiz", len(der))
	} else if err != nil {
		return "", claims, err
	}
	return text, claims, nil
}

// tokenVerdict has null for what the token does not say, and for everything if it is not valid.
type tokenVerdict struct {
	signed.Verdict
	UserID    *string    `json:"user_id"`
	ProjectID *string    `json:"project_id"`
	DomainID  *string    `json:"domain_id"`
	System    bool       `json:"system"`
	Roles     []string   `json:"roles"`
	ExpiresAt *time.Time `json:"expires_at"`
}

func tokenVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify (--ca FILE --signers FILE | -c FILE) TOKEN-FILE",
		Short: "Verify a PKI or PKIZ token, or a JWT with an x5c chain, offline",
		Long: `Check a token's signature, its signer's certificate, its expiry and the revocation
list. Only with -c is it also asked whether the signer may sign for that user,
scope and roles. Who holds a bound token is never checked; "keyway explain" does
that. "-" reads the token from standard input.`,
		Args:    operands("TOKEN-FILE"),
		Example: "  keyway token verify -c keyway.yaml token.txt\n  keyway token verify --ca ca.pem --signers signer.pem token.txt",
	}
	flags, asJSON := addSignerFlags(cmd), addJSONFlag(cmd)
	cmd.Flags().StringVar(&flags.revoked, "revoked", "", "the `FILE` of the revocation list, plain or signed")
	cmd.Flags().StringArrayVar(&flags.audiences, "audience", nil, "an `AUD` that a JWT may be for; repeatable")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		verifier, dir, err := flags.open(cmd)
		if err != nil {
			return err
		}
		text, err := readSignedToken(cmd, args[0])
		if err != nil {
			return err
		}
		if err := verifier.CheckAccepts(text); err != nil {
			return err
		}
		verdict, claims, err := verifier.JudgeToken(cmd.Context(), text, dir, time.Now())
		if err != nil {
			return err
		}
		if *asJSON {
			return cmp.Or(printJSON(cmd.OutOrStdout(), newTokenVerdict(verdict, claims)), exitFor(verdict))
		}
		checked := "the signature, the expiry and the revocation list"
		if !verifier.HasRevocations() {
			checked = "the signature and the expiry, with no revocation list"
		}
		printVerdict(cmd.OutOrStdout(), verdict, checked, fmt.Sprintf("user     %q", claims.User.ID), "scope    "+authn.DescribeScope(&claims.Identity),
			fmt.Sprintf("roles    %q", claims.Roles), "expires  "+claims.ExpiresAt.UTC().Format(time.RFC3339))
		return exitFor(verdict)
	}
	return cmd
}

// readSignedToken undoes the wrapping of lines, and takes the PEM that `openssl cms -sign` writes as a PKI token.
func readSignedToken(cmd *cobra.Command, path string) (string, error) {
	// No file has so long a name, so this is the token itself.
	if len(path) > 255 && !strings.Contains(path, "/") {
		return path, nil
	}
	name, text, err := readText(cmd, path)
	if err != nil {
		return "", err
	}
	if block, _ := pem.Decode(text); block != nil && block.Type == "CMS" {
		return cms.PKI(block.Bytes), nil
	}
	token := strings.Join(strings.Fields(string(text)), "")
	if token == "" {
		return "", fmt.Errorf("%s is empty, and should hold a token", name)
	}
	return token, nil
}

func newTokenVerdict(verdict signed.Verdict, claims signed.Claims) tokenVerdict {
	orNull := func(id string) *string {
		if id == "" {
			return nil
		}
		return &id
	}
	view := tokenVerdict{
		Verdict: verdict, UserID: orNull(claims.User.ID), ProjectID: orNull(claims.Project.ID),
		DomainID: orNull(cmp.Or(claims.ProjectDomain.ID, claims.Domain.ID)), System: claims.System, Roles: append([]string{}, claims.Roles...),
	}
	if verdict.Valid {
		view.ExpiresAt = new(claims.ExpiresAt.UTC())
	}
	return view
}
