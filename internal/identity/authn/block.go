package authn

import (
	"encoding/base64"
	"encoding/hex"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
)

// CheckUserBlock refuses a user who is blocked.
func CheckUserBlock(dir *directory.Snapshot, userID string) error {
	if block, blocked := dir.UserBlock(userID); blocked {
		return reason.About(userID, reason.Blocked.Deny("the caller is refused by the %s", block))
	}
	return nil
}

// CheckBindingBlock refuses a token that is bound to a blocked certificate, whoever shows it.
func CheckBindingBlock(dir *directory.Snapshot, thumbprint string) error {
	if thumbprint == "" || !dir.HasBlocks() {
		return nil
	}
	sum, _ := base64.RawURLEncoding.DecodeString(thumbprint) // One that is not base64 matches no certificate either.
	return CheckBoundCertificate(dir, directory.CertificateFacts{SHA256: hex.EncodeToString(sum)})
}

// CheckBoundCertificate is CheckBindingBlock for a token that tells more of its certificate than the hash.
func CheckBoundCertificate(dir *directory.Snapshot, facts directory.CertificateFacts) error {
	if !dir.HasBlocks() {
		return nil
	}
	if block, _, found := dir.CertificateBlock(facts.Traits()); found {
		return reason.Blocked.Deny("the token is bound to what the %s refuses", block)
	}
	return nil
}

// checkSubjectBlock refuses claims whose subject is a blocked SPIFFE ID, as those of a JWT-SVID may be.
func (c *Claimant) checkSubjectBlock(dir *directory.Snapshot) error {
	if !dir.HasBlocks() {
		return nil
	}
	if block, certain, _ := dir.CertificateBlock(directory.CertificateFacts{SPIFFEIDs: c.Attributes()["sub"]}.Traits()); certain {
		return reason.Blocked.Deny("the caller is refused by the %s", block)
	}
	return nil
}
