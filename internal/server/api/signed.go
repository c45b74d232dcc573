package api

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"net/http"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/signed"
	"github.com/keyway/keyway/internal/policy"
)

const maxMessageBytes = 4 << 20

// mountSigned serves what others need to verify signed tokens, on the paths of
// the Keystone releases that had them, and verifies messages for services.
func (a *api) mountSigned() {
	if a.Signed == nil {
		return
	}
	list, verify := a.rule("identity:revocation_list"), a.rule("identity:verify_message")
	for path, show := range map[string]handler{
		"/v2.0/certificates/ca":           (*call).showSigningCAs,
		"/v3/OS-SIMPLE-CERT/ca":           (*call).showSigningCAs,
		"/v2.0/certificates/signing":      (*call).showSigners,
		"/v3/OS-SIMPLE-CERT/certificates": (*call).showSigners,
		"/v2.0/tokens/revoked":            func(c *call) error { return c.showRevocations(list) },
		"/v3/auth/tokens/OS-PKI/revoked":  func(c *call) error { return c.showRevocations(list) },
	} {
		a.handle(path, methods{http.MethodGet: show})
	}
	a.handle("/v3/messages/verify", methods{http.MethodPost: func(c *call) error { return c.verifyMessage(verify) }})
}

func (c *call) showSigningCAs() error {
	cas, _, err := c.Signed.Certificates(c.request.Context(), c.now)
	if err != nil {
		return err
	}
	return c.replyCertificates(cas)
}

func (c *call) showSigners() error {
	_, signers, err := c.Signed.Certificates(c.request.Context(), c.now)
	if err != nil {
		return err
	}
	return c.replyCertificates(signers)
}

func (c *call) replyCertificates(certificates []*x509.Certificate) error {
	if len(certificates) == 0 {
		return failure(http.StatusNotFound, "No such certificates are configured.")
	}
	c.writer.Header().Set("Content-Type", "application/x-pem-file")
	for _, certificate := range certificates {
		_ = pem.Encode(c.writer, &pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw}) // A client that has gone needs no answer.
	}
	return nil
}

func (c *call) admit(rule *policy.Check) error {
	if err := c.authenticate(); err != nil {
		return err
	}
	return c.authorize(rule, nil)
}

func (c *call) showRevocations(rule *policy.Check) error {
	if err := c.admit(rule); err != nil {
		return err
	}
	// Keystone does not sign the list that is asked for in this way.
	sign := !c.request.URL.Query().Has("audit_id_only")
	list, err := c.Signed.RevocationList(c.request.Context(), c.dir, sign, c.now)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, json.RawMessage(list))
}

type messageQuestion struct {
	// Message is PEM, S/MIME, or DER in base64.
	Message string `json:"message"`
	// Content is what a detached signature signs.
	Content   []byte `json:"content"`
	Rule      string `json:"rule"`
	DomainID  string `json:"domain_id"`
	ProjectID string `json:"project_id"`
	System    bool   `json:"system"`
}

func (c *call) verifyMessage(rule *policy.Check) error {
	if err := c.admit(rule); err != nil {
		return err
	}
	body, err := c.body(maxMessageBytes)
	if err != nil {
		return err
	}
	var question messageQuestion
	decoder := json.NewDecoder(bytes.NewReader(body))
	// A misspelt "rule" would otherwise be answered by the default one.
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&question); err != nil {
		return failure(http.StatusBadRequest, "The body is not a question about a message: %v.", err)
	} else if question.Message == "" {
		return failure(http.StatusBadRequest, `The body has no "message".`)
	}
	purpose := signed.Purpose{
		Rule:  cmp.Or(question.Rule, signed.MessageRule),
		Scope: directory.Scope{DomainID: question.DomainID, ProjectID: question.ProjectID, System: question.System},
	}
	if err := c.Signed.CheckPurpose(purpose); err != nil {
		return failure(http.StatusBadRequest, "The question cannot be answered: %v", err)
	}
	message, err := base64.StdEncoding.DecodeString(question.Message)
	if err != nil {
		message = []byte(question.Message)
	}
	verdict, content, err := c.Signed.JudgeMessage(c.request.Context(), message, question.Content, purpose, c.dir, c.now)
	if err != nil {
		return err
	}
	if !verdict.Valid {
		c.audit("a signed message was refused", "reason", verdict.Reason, "detail", verdict.Detail)
	}
	verdict.Detail = ""
	return reply(c, http.StatusOK, signed.MessageVerdict{Verdict: verdict, Content: content})
}
