package config

import (
	"errors"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Signed says whose signatures on tokens and messages are believed.
type Signed struct {
	Position textfile.Position `json:"-"`
	// The CAs of the signing certificates. A signer's direct issuer must be here or at `ca_url`.
	CAFiles []Path `json:"ca_files"`
	// Where to fetch further CAs, such as Keystone's `/v3/OS-SIMPLE-CERT/ca`.
	CAURL string `json:"ca_url"`
	// The certificates that sign PKI and PKIZ tokens. Without them or `signers_url`, such tokens are not accepted.
	SignerFiles []Path `json:"signer_files"`
	// Where to fetch further signing certificates, such as Keystone's `/v3/OS-SIMPLE-CERT/certificates`. An unknown signer has them fetched again, at most every 5 seconds. Each URL of this section must be https or on loopback.
	SignersURL string `json:"signers_url"`
	// How long fetched certificates are used before they are fetched again. Default: `5m`.
	CacheTime Duration `json:"cache_time"`
	// The subjects of the signing certificates that may sign for anyone and anything, with no look at the directory or the policy. Default: none.
	TrustedForAll []string `json:"trusted_for_all"`
	// The values of `aud` of which a JWT with an `x5c` header needs one. Without any, such JWTs are not accepted. One whose `iss` is under `tokens.oauth` goes to that issuer instead.
	JWTAudiences []string `json:"jwt_audiences"`
	// Accept SHA-1, RSA keys under 2048 bits and curves under 256.
	AllowWeak bool `json:"allow_weak"`
	// The list of revoked tokens. Default: only those that were revoked in the store.
	Revocations *Revocations `json:"revocations" bind:"filled"`
	// How long the revocation list, and certificates past `cache_time`, are used while they cannot be read again. After that the answer is 503. Default: `30s`.
	MaxAge Duration `json:"max_age"`
	// The CA of the servers at the URLs, and a client certificate for them.
	TLS ClientTLS `json:"tls"`
	// The certificate that signs the revocation list which the API serves. Default: the list is served unsigned.
	CertFile Path `json:"cert_file"`
	// That certificate's private key.
	KeyFile Path `json:"key_file"`
}

// Revocations is a list of revoked tokens, plain or signed, from one of `file`, `url` and `keystone`.
type Revocations struct {
	Position textfile.Position `json:"-"`
	// A file that holds the list.
	File Path `json:"file"`
	// Where to fetch the list, such as Keystone's `/v2.0/tokens/revoked`.
	URL string `json:"url"`
	// A token to send to `url` as `X-Auth-Token`.
	AuthToken Secret `json:"auth_token"`
	// A Keystone or keyway to log in to and ask for `/v3/auth/tokens/OS-PKI/revoked`.
	Keystone *KeystoneLogin `json:"keystone"`
	// How often the list is read. Default: `1s`.
	PollInterval Duration `json:"poll_interval"`
}

// Complete fills in the defaults of a section that a command made from its flags, and checks it.
func (s *Signed) Complete() error { return s.complete() }

func (s *Signed) complete() error {
	s.CacheTime.setDefault(5 * time.Minute)
	s.MaxAge.setDefault(30 * time.Second)
	var errs []error
	if len(s.CAFiles) == 0 && s.CAURL == "" {
		errs = append(errs, s.Position.Errorf("signed needs ca_files or ca_url; `keyway pki setup` makes a CA"))
	}
	if len(s.TrustedForAll) > 0 && !s.ListsSigners() {
		errs = append(errs, s.Position.Errorf("trusted_for_all names certificates of signer_files or signers_url; add one of those"))
	}
	if (s.CertFile == "") != (s.KeyFile == "") {
		errs = append(errs, s.Position.Errorf("signed needs both cert_file and key_file, or neither"))
	}
	errs = append(errs, checkPrivateURL(s.Position, s.CAURL), checkPrivateURL(s.Position, s.SignersURL))
	if s.Revocations != nil {
		errs = append(errs, s.Revocations.complete(s.MaxAge))
	}
	return errors.Join(errs...)
}

// ListsSigners reports whether signing certificates are configured, without which PKI tokens are off.
func (s *Signed) ListsSigners() bool { return len(s.SignerFiles) > 0 || s.SignersURL != "" }

func (r *Revocations) complete(maxAge Duration) error {
	r.PollInterval.setDefault(time.Second)
	sources := 0
	for _, given := range []bool{r.File != "", r.URL != "", r.Keystone != nil} {
		if given {
			sources++
		}
	}
	switch {
	case sources != 1:
		return r.Position.Errorf("revocations takes exactly one of file, url and keystone")
	case r.AuthToken.IsSet() && r.URL == "":
		return r.Position.Errorf("auth_token is sent to url; add that, or remove the token")
	case 2*r.PollInterval.Duration > maxAge.Duration:
		return r.Position.Errorf("with poll_interval %v, one slow read would pass signed.max_age (%v); make max_age at least twice as long", r.PollInterval, maxAge)
	case r.Keystone != nil:
		return r.Keystone.complete()
	}
	return checkPrivateURL(r.Position, r.URL)
}

func checkPrivateURL(at textfile.Position, address string) error {
	if address == "" || IsPrivateURL(address) {
		return nil
	}
	return at.Errorf("%q must be an https address with no user in it; http will do only on loopback", address)
}
