// Package mapping turns a client certificate into a user and groups.
//
// [FromCertificate] describes a certificate as [Attributes], under the names
// that Apache's mod_ssl gives them. A [Mapping], written in the rule language of
// OpenStack Keystone (schemas 1.0 to 3.0), turns attributes from that or any
// other source into a [Result]. The package does no I/O and verifies nothing:
// decide whether to trust a certificate before mapping it.
package mapping
