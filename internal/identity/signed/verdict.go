package signed

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
)

// Verdict is the outcome for a token or a message, as the commands and the API report it.
type Verdict struct {
	Valid bool `json:"valid"`
	// Reason is "valid", or the code of the refusal.
	Reason string `json:"reason"`
	// Detail is for operators: it can name users and roles.
	Detail             string      `json:"detail,omitempty"`
	EntitlementChecked bool        `json:"entitlement_checked"`
	Signer             *SignerView `json:"signer,omitempty"`
}

// SignerView describes the signer of something that is valid.
type SignerView struct {
	Subject string `json:"subject"`
	Issuer  string `json:"issuer"`
	// UserID and Roles are set where the directory was asked.
	UserID string   `json:"user_id,omitempty"`
	Roles  []string `json:"roles,omitempty"`
}

// MessageVerdict adds the content of a valid message.
type MessageVerdict struct {
	Verdict
	Content []byte `json:"content,omitzero"`
}

// CheckAccepts says what the settings lack for any token like this one to be valid.
func (v *Verifier) CheckAccepts(text string) error {
	switch {
	case cms.IsToken(text) && !v.settings.ListsSigners():
		return errors.New("a PKI token does not carry its signer's certificate; give --signers FILE, or set signed.signer_files")
	case strings.HasPrefix(text, "eyJ") && len(v.settings.JWTAudiences) == 0:
		return errors.New("a JWT is only good for its audience; give --audience AUD, or set signed.jwt_audiences")
	}
	return nil
}

// HasRevocations reports whether a revocation list is configured.
func (v *Verifier) HasRevocations() bool { return v.settings.Revocations != nil }

// JudgeToken checks a token as a request's would be, but for who holds it, and
// returns its claims if it is valid. With a nil directory, entitlement is left
// out. An error means that there is no verdict.
func (v *Verifier) JudgeToken(ctx context.Context, text string, dir *directory.Snapshot, now time.Time) (Verdict, Claims, error) {
	t, err := v.readToken(ctx, text, now)
	if err != nil {
		verdict, err := newVerdict(nil, nil, err)
		return verdict, Claims{}, err
	}
	claims := t.Claims
	var why *entitlement
	if dir != nil {
		why = &entitlement{}
		claims.Identity, *why, err = v.rules.entitleToken(ctx, t, dir)
		err = cmp.Or(err, v.AgeLimit.Check(&why.signer, dir, now), v.AgeLimit.Check(&claims.Identity, dir, now))
	}
	verdict, err := newVerdict(t.signer, why, err)
	if !verdict.Valid {
		claims = Claims{}
	}
	return verdict, claims, err
}

// JudgeMessage checks a CMS message, and returns its content if it is valid.
// detached is the content of a message that is only a signature, and otherwise
// nil. With a nil directory, the purpose is left out. An error means that there
// is no verdict.
func (v *Verifier) JudgeMessage(ctx context.Context, raw, detached []byte, purpose Purpose, dir *directory.Snapshot, now time.Time) (Verdict, []byte, error) {
	m, err := v.readMessage(ctx, raw, detached, now)
	var why *entitlement
	if err == nil && dir != nil {
		why = &entitlement{}
		*why, err = v.entitleMessage(ctx, m.signer, purpose, dir)
		err = cmp.Or(err, v.AgeLimit.Check(&why.signer, dir, now))
	}
	verdict, err := newVerdict(m.signer, why, err)
	if !verdict.Valid {
		return verdict, nil, err
	}
	return verdict, append([]byte{}, m.content...), nil
}

// newVerdict sums up a verification that ended with err; why is nil if
// entitlement was not checked. A failure to find out is no verdict, and is returned.
func newVerdict(signer *signer, why *entitlement, err error) (Verdict, error) {
	verdict := Verdict{EntitlementChecked: why != nil}
	if err != nil {
		denial := reason.Of(err)
		if denial.Code.Status >= http.StatusInternalServerError {
			return Verdict{}, err
		}
		verdict.Reason, verdict.Detail = denial.Code.Name, denial.Detail
		return verdict, nil
	}
	verdict.Valid, verdict.Reason, verdict.Signer = true, "valid", &SignerView{Subject: signer.Subject, Issuer: signer.Issuer}
	if why != nil {
		verdict.Detail, verdict.Signer.UserID, verdict.Signer.Roles = why.String(), why.signer.User.ID, why.signer.Roles
	}
	return verdict, nil
}
