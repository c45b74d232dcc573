package peer

import (
	"crypto/sha1" //nolint:gosec // It is how Windows names a certificate, and a collision could only refuse one too many.
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
)

// CheckBlocks refuses a certificate that is blocked, or that a blocked proxy
// passed on. A nil Certificate passes.
func (c *Certificate) CheckBlocks(dir *directory.Snapshot) error {
	if c == nil || !dir.HasBlocks() {
		return nil
	}
	if c.traits.Load() == nil {
		c.traits.Store(new(c.Facts().Traits()))
	}
	switch block, certain, found := dir.CertificateBlock(*c.traits.Load()); {
	case certain:
		return reason.Blocked.Deny("%s is refused by the %s", c, block)
	case found:
		return reason.Blocked.Deny("%s may be what the %s refuses, and the proxy forwarded too little to tell; have it forward Cert", c, block)
	}
	for _, proxy := range c.Via {
		if err := proxy.CheckBlocks(dir); err != nil {
			return err
		}
	}
	return nil
}

// Facts returns what a block can know the certificate by.
func (c *Certificate) Facts() directory.CertificateFacts {
	facts := directory.CertificateFacts{SHA256: strings.ToLower(c.hash), Issuer: c.Issuer, Subject: c.principal()}
	for i := 0; c.attribute("SSL_CLIENT_SAN_URI_"+strconv.Itoa(i)) != ""; i++ {
		facts.SPIFFEIDs = append(facts.SPIFFEIDs, c.attribute("SSL_CLIENT_SAN_URI_"+strconv.Itoa(i)))
	}
	if leaf := c.X509(); leaf != nil {
		sum := sha1.Sum(leaf.Raw) //nolint:gosec // See the import.
		facts.SHA1, facts.Serial, facts.Issuer = hex.EncodeToString(sum[:]), directory.SerialText(leaf.SerialNumber), c.attribute("SSL_CLIENT_I_DN")
		if twin := twinOf(leaf.Raw); twin != nil {
			long, short := sha256.Sum256(twin), sha1.Sum(twin) //nolint:gosec // See the import.
			facts.Twins = []string{hex.EncodeToString(long[:]), hex.EncodeToString(short[:])}
		}
	}
	return facts
}

// Block returns the block of a certificate that is at hand. It has the serial as
// well as the fingerprint, which the holder of an ECDSA signature can change.
func (c *Certificate) Block() directory.Block {
	facts := c.Facts()
	block := directory.Block{Fingerprint: facts.SHA256, Subject: facts.Subject}
	if facts.Issuer != "" {
		block.Issuer, block.Serial = facts.Issuer, facts.Serial
	}
	return block
}
