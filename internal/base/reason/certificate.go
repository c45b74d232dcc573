package reason

import "net/http"

// Refusals of the client's certificate.
var (
	MalformedCertificate = define("malformed_certificate", http.StatusBadRequest,
		"The `x-forwarded-client-cert` header, or a certificate or name in it, cannot be read or has a repeated or misplaced key.",
		"Have the first proxy replace the header (`SANITIZE_SET`). If a SAN holds `;` or `,`, use the JSON format.")
	CertificateMismatch = define("certificate_mismatch", http.StatusBadRequest,
		"The forwarded certificate disagrees with its own `Hash`, or with the peer that Envoy saw.",
		"Have the proxy describe its own client (`SANITIZE_SET` or `APPEND_FORWARD`), with `cert`, or with `subject`, `uri` and `dns`.")
	UntrustedProxy = define("untrusted_proxy", http.StatusBadRequest,
		"A client that is not in `trusted_proxies` passed on another's certificate.",
		"List it in `certificates.trusted_proxies` if it is your gateway.")
	IncompleteCertificate = define("incomplete_certificate", http.StatusUnauthorized,
		"The proxy forwarded too little of the certificate to tell its issuer or to verify it.",
		"Set `cert: true` in Envoy's `set_current_client_cert_details`.")
	UntrustedIssuer = define("untrusted_issuer", http.StatusUnauthorized,
		"The certificate's issuer is not in `trusted_issuers`.",
		"Add the issuer to `certificates.trusted_issuers`, as `keyway cert show` prints it.")
	CertificateExpired = define("certificate_expired", http.StatusUnauthorized,
		"The certificate, or a CA above it, has expired or is not valid yet.",
		"Renew it, or correct the clock.")
	CertificateUnverified = define("certificate_unverified", http.StatusUnauthorized,
		"No CA in `ca_files` signed the certificate for use by a client.",
		"Add its direct issuer to `certificates.ca_files`.")
	CertificateRevoked = define("certificate_revoked", http.StatusUnauthorized,
		"A list in `crl_files` or at `crl_urls` revokes the certificate or a CA above it.", "Issue a new certificate.")
	CRLExpired = define("crl_expired", http.StatusServiceUnavailable,
		"The revocation list of the certificate's CA is past its next update.",
		"Put a current list in `certificates.crl_files`, or at its address in `crl_urls`.")
)
