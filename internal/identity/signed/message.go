package signed

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
)

// signedMessage is a message whose signature is good.
type signedMessage struct {
	content []byte
	signer  *signer
}

// readMessage checks the signature and the signer's certificate, which may come with the message.
func (v *Verifier) readMessage(ctx context.Context, raw, detached []byte, now time.Time) (signedMessage, error) {
	message, err := cms.Parse(raw)
	if err == nil && detached != nil {
		err = message.Attach(detached)
	}
	if err != nil {
		return signedMessage{}, reason.InvalidSignature.Deny("the message cannot be read: %v", err)
	}
	return withKeyring(ctx, v, now, func(keys *keyring) (signedMessage, error) {
		content, signer, err := keys.open(message, message.Certificates(), now)
		if reason.InvalidSignature.Is(err) && message.Detached() && detached == nil {
			err = reason.InvalidSignature.Deny("the message is a detached signature; give the content that it signs as well")
		}
		return signedMessage{content, signer}, err
	})
}

// Purpose is what a message is to be good for: a rule of the API's policy, in one scope.
type Purpose struct {
	Rule  string
	Scope directory.Scope
}

// CheckPurpose reports a mistake of whoever asks, as opposed to a refusal of the message.
func (v *Verifier) CheckPurpose(purpose Purpose) error {
	project, domain, system := purpose.Scope.ProjectID != "", purpose.Scope.DomainID != "", purpose.Scope.System
	if project && domain || (project || domain) == system {
		return errors.New("name exactly one scope: a domain, a project or the system")
	}
	_, err := v.rules.policy.Rule(purpose.Rule)
	return err
}

// entitleMessage says whether a message's signer may sign for a purpose. For a
// project, its roles on the project's domain are tried if those on the project
// do not suffice.
func (v *Verifier) entitleMessage(ctx context.Context, by *signer, purpose Purpose, dir *directory.Snapshot) (entitlement, error) {
	if err := cmp.Or(v.CheckPurpose(purpose), by.CheckBlocks(dir)); err != nil || by.central {
		return entitlement{}, err
	}
	asked := authn.ScopeRequest{Project: extauthz.Ref{ID: purpose.Scope.ProjectID}, Domain: extauthz.Ref{ID: purpose.Scope.DomainID}, System: purpose.Scope.System}
	scope, err := authn.InScope(dir, authn.Subject{}, asked, v.rules.adminProject)
	if err != nil {
		return entitlement{}, err
	}
	places := []authn.ScopeRequest{asked}
	if scope.Project.ID != "" {
		places = append(places, authn.ScopeRequest{Domain: scope.ProjectDomain})
	}
	var refusal error
	for _, place := range places {
		signer, err := v.rules.rolesOf(by, place, purpose.Rule, dir)
		if err != nil {
			if refusal == nil {
				refusal = err
			}
			continue
		}
		allowed, err := v.rules.allows(ctx, purpose.Rule, policy.NewCaller(&signer, by.Attributes), scopeTarget(&scope))
		switch {
		case err != nil:
			return entitlement{}, err
		case allowed:
			return entitlement{signer, purpose.Rule}, nil
		}
		refusal = refuse(by, &signer, purpose.Rule, "sign for "+authn.DescribeScope(&scope))
	}
	return entitlement{}, refusal
}
