package mapping

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"math/big"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"github.com/keyway/keyway/internal/format/dn"
	"github.com/keyway/keyway/internal/format/lenientx509"
)

// Attributes are the facts about a caller that a mapping reads. An attribute
// with no values counts as absent.
type Attributes map[string][]string

// validityLayout is how OpenSSL prints a time.
const validityLayout = "Jan _2 15:04:05 2006 GMT"

const (
	serialAttribute = "SSL_CLIENT_M_SERIAL"

	// The name of a SAN's attribute is one of these, and a number or allValues.
	sanDNS       = "SSL_CLIENT_SAN_DNS_"
	sanEmail     = "SSL_CLIENT_SAN_Email_"
	sanURI       = "SSL_CLIENT_SAN_URI_"
	sanIP        = "SSL_CLIENT_SAN_IP_"
	sanPrincipal = "SSL_CLIENT_SAN_OTHER_msUPN_"
	allValues    = "ALL"
)

// FromCertificate describes a certificate. These attributes have one value each:
//
//   - mod_ssl's SSL_CLIENT_S_DN, SSL_CLIENT_S_DN_CN and so on, the same with I_DN
//     for the issuer, SSL_CLIENT_SAN_{DNS,Email,OTHER_msUPN}_n, SSL_CLIENT_M_SERIAL,
//     SSL_CLIENT_V_START, SSL_CLIENT_V_END and SSL_CLIENT_VERIFY;
//   - Keystone's SSL_CLIENT_SUBJECT_DN_CN, SSL_CLIENT_ISSUER_DN_CN and so on;
//   - SSL_CLIENT_SAN_{URI,IP}_n and, if the only URI is a SPIFFE ID, SPIFFE_ID,
//     SPIFFE_TRUST_DOMAIN, SPIFFE_PATH, SPIFFE_NAMESPACE and SPIFFE_SERVICE_ACCOUNT.
//
// SSL_CLIENT_S_DN_O_ALL, SSL_CLIENT_S_DN_OU_ALL and SSL_CLIENT_SAN_DNS_ALL, and
// the like for each kind of SAN, hold every value of their kind.
func FromCertificate(certificate *x509.Certificate) (Attributes, error) {
	subject, err := dn.FromDER(certificate.RawSubject)
	if err != nil {
		return nil, fmt.Errorf("subject: %w", err)
	}
	issuer, err := dn.FromDER(certificate.RawIssuer)
	if err != nil {
		return nil, fmt.Errorf("issuer: %w", err)
	}
	names, err := lenientx509.AlternativeNamesOf(certificate)
	if err != nil {
		return nil, err
	}
	list := describe(subject, issuer, names)
	list.set(serialAttribute, printSerial(certificate.SerialNumber))
	list.set("SSL_CLIENT_V_START", certificate.NotBefore.UTC().Format(validityLayout))
	list.set("SSL_CLIENT_V_END", certificate.NotAfter.UTC().Format(validityLayout))
	return list.attributes, nil
}

// printSerial writes whole bytes in hex after the sign, as OpenSSL does.
func printSerial(serial *big.Int) string {
	switch serial.Sign() {
	case 0:
		return "00"
	case -1:
		return fmt.Sprintf("-%X", serial.Bytes())
	}
	return fmt.Sprintf("%X", serial.Bytes())
}

// FromNames describes a certificate of which a proxy passed on only some
// names. The subject and the issuer are printed distinguished names; either may
// be empty. The attributes are those of [FromCertificate] that the names determine.
func FromNames(subject, issuer string, uris, dnsNames []string) (Attributes, error) {
	subjectName, err := dn.Parse(subject)
	if err != nil {
		return nil, fmt.Errorf("subject: %w", err)
	}
	issuerName, err := dn.Parse(issuer)
	if err != nil {
		return nil, fmt.Errorf("issuer: %w", err)
	}
	return describe(subjectName, issuerName, lenientx509.AlternativeNames{URIs: uris, DNSNames: dnsNames}).attributes, nil
}

// ProviderID returns the id of an issuer's identity provider, as Keystone
// derives it: the hex SHA-256 of the distinguished name as mod_ssl prints it.
// An issuer that is no distinguished name, such as spiffe://cluster.local, is
// hashed as it is written.
func ProviderID(issuer string) string {
	if strings.Contains(issuer, "=") {
		if name, err := dn.Parse(issuer); err == nil {
			issuer = name.String()
		}
	}
	sum := sha256.Sum256([]byte(issuer))
	return hex.EncodeToString(sum[:])
}

// attributeList builds Attributes whose values share one allocation.
type attributeList struct {
	attributes Attributes
	values     []string
}

func describe(subject, issuer dn.Name, names lenientx509.AlternativeNames) *attributeList {
	size := 2*(subject.Len()+issuer.Len()+len(names.DNSNames)+len(names.Emails)+len(names.Principals)+len(names.IPs)) + 7*len(names.URIs) + 8
	list := &attributeList{make(Attributes, size), make([]string, 0, size)}
	// mod_ssl mappings test this. Only a certificate that was verified is ever mapped.
	list.set("SSL_CLIENT_VERIFY", "SUCCESS")
	list.addName(subjectVariables, subject)
	list.addName(issuerVariables, issuer)
	list.addSANs(sanDNS, names.DNSNames, dn.EscapeControls)
	list.addSANs(sanEmail, names.Emails, dn.EscapeControls)
	list.addSANs(sanPrincipal, names.Principals, dn.EscapeControls)
	list.addSANs(sanURI, names.URIs, func(uri string) string { return uri })
	for i, ip := range names.IPs {
		address, _ := netip.AddrFromSlice(ip) // Unlike net.IP, it prints ::ffff:10.0.0.1 and 10.0.0.1 apart.
		list.set(sanIP+strconv.Itoa(i), address.String())
		list.add(sanIP+allValues, address.String())
	}
	// An X.509 SVID has exactly one URI. With more, none of them speaks for the workload.
	if len(names.URIs) == 1 {
		list.addSPIFFE(names.URIs[0])
	}
	return list
}

// set leaves out an empty value, as mod_ssl does.
func (l *attributeList) set(name, value string) {
	if value != "" {
		l.values = append(l.values, value)
		l.attributes[name] = l.values[len(l.values)-1 : len(l.values) : len(l.values)]
	}
}

// add gives an attribute one more value.
func (l *attributeList) add(name, value string) {
	if values := l.attributes[name]; values == nil {
		l.set(name, value)
	} else if value != "" {
		l.attributes[name] = append(values, value)
	}
}

func (l *attributeList) addSANs(kind string, values []string, escape func(string) string) {
	for i, value := range values {
		value = asUTF8(escape(value))
		l.set(kind+strconv.Itoa(i), value)
		l.add(kind+allValues, value)
	}
}

// asUTF8 writes a stray byte as U+FFFD and its hex. JSON and patterns would read
// every such byte as U+FFFD alone, and so take two names for one.
func asUTF8(value string) string {
	if !strings.ContainsRune(value, utf8.RuneError) {
		return value
	}
	var text []byte
	for i, r := range value {
		if text = utf8.AppendRune(text, r); r == utf8.RuneError {
			_, size := utf8.DecodeRuneInString(value[i:])
			text = fmt.Appendf(text, "%X;", value[i:i+size])
		}
	}
	return string(text)
}

func (l *attributeList) addName(variables nameVariables, name dn.Name) {
	l.set(variables.whole, name.String())
	var seen [len(nameParts)]int
	for attribute := range name.Attributes() {
		part, known := variables.parts[attribute.OID]
		if !known {
			part.keystone = variables.keystonePrefix + attribute.OID
		}
		// Keystone keeps the last of a repeated type; mod_ssl numbers all but the first.
		l.set(part.keystone, dn.EscapeRFC4514(attribute.Value))
		if part.modSSL != "" {
			if repeats := seen[part.index]; repeats > 0 {
				part.modSSL += "_" + strconv.Itoa(repeats)
			}
			seen[part.index]++
			l.set(part.modSSL, dn.EscapeControls(attribute.Value))
		}
		if part.all != "" {
			l.add(part.all, dn.EscapeControls(attribute.Value))
		}
	}
}

func (l *attributeList) addSPIFFE(uri string) {
	id, err := spiffeid.FromString(uri)
	if err != nil {
		return
	}
	l.set("SPIFFE_ID", uri)
	l.set("SPIFFE_TRUST_DOMAIN", id.TrustDomain().Name())
	l.set("SPIFFE_PATH", id.Path())
	if path := strings.Split(id.Path(), "/"); len(path) == 5 && path[1] == "ns" && path[3] == "sa" {
		l.set("SPIFFE_NAMESPACE", path[2])
		l.set("SPIFFE_SERVICE_ACCOUNT", path[4])
	}
}

// nameParts says what mod_ssl and Keystone's OAuth endpoint call each part of a
// name. mod_ssl leaves out the others; Keystone calls them by their OID.
var nameParts = [...]struct{ oid, modSSL, keystone string }{
	{"2.5.4.3", "CN", "CN"},
	{"2.5.4.4", "S", "2.5.4.4"},
	{"2.5.4.5", "SerialNumber", "2.5.4.5"},
	{"2.5.4.6", "C", "C"},
	{"2.5.4.7", "L", "L"},
	{"2.5.4.8", "ST", "ST"},
	{"2.5.4.9", "", "STREET"},
	{"2.5.4.10", "O", "O"},
	{"2.5.4.11", "OU", "OU"},
	{"2.5.4.12", "T", "2.5.4.12"},
	{"2.5.4.13", "D", "2.5.4.13"},
	{"2.5.4.42", "G", "2.5.4.42"},
	{"2.5.4.43", "I", "2.5.4.43"},
	{"0.9.2342.19200300.100.1.1", "UID", "UID"},
	{"0.9.2342.19200300.100.1.25", "", "DC"},
	{"1.2.840.113549.1.9.1", "Email", "EMAILADDRESS"},
}

// nameVariables holds the attribute names for the subject or the issuer, joined
// once so that describing a certificate does not have to.
type nameVariables struct {
	whole, keystonePrefix string
	parts                 map[string]partVariables
}

type partVariables struct {
	index            int
	modSSL, keystone string
	// all is the attribute that holds every value, for the parts that name groups.
	all string
}

var (
	subjectVariables = newNameVariables("SSL_CLIENT_S_DN", "SSL_CLIENT_SUBJECT_DN_")
	issuerVariables  = newNameVariables("SSL_CLIENT_I_DN", "SSL_CLIENT_ISSUER_DN_")
)

func newNameVariables(whole, keystonePrefix string) nameVariables {
	variables := nameVariables{whole, keystonePrefix, map[string]partVariables{}}
	for index, part := range nameParts {
		joined := partVariables{index: index, keystone: keystonePrefix + part.keystone}
		if part.modSSL != "" {
			joined.modSSL = whole + "_" + part.modSSL
		}
		if whole == "SSL_CLIENT_S_DN" && (part.modSSL == "O" || part.modSSL == "OU") {
			joined.all = joined.modSSL + "_" + allValues
		}
		variables.parts[part.oid] = joined
	}
	return variables
}
