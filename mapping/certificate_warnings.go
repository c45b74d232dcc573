package mapping

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
)

// CertificateWarnings lists the conditions that no certificate can meet: an
// attribute that none has, or a serial number in another form than theirs.
func (m *Mapping) CertificateWarnings() []string {
	var warnings []string
	for number, rule := range m.rules {
		for _, remote := range rule.remote {
			if !isCertificateAttribute(remote.attribute) {
				warnings = append(warnings, fmt.Sprintf("rules[%d] needs %s, which no certificate has%s", number, remote.attribute, attributeHint(remote.attribute)))
			}
			if remote.attribute != serialAttribute || len(remote.patterns) > 0 {
				continue
			}
			for _, written := range remote.listed {
				if advice := serialAdvice(written); advice != "" {
					warnings = append(warnings, fmt.Sprintf("rules[%d] lists the serial %q, which can never match; %s", number, written, advice))
				}
			}
		}
	}
	return warnings
}

// serialAdvice is empty for a serial that is written as its attribute is.
func serialAdvice(written string) string {
	digits := strings.NewReplacer("serial=", "", "0x", "", ":", "", " ", "").Replace(strings.ToLower(written))
	switch serial, isHex := new(big.Int).SetString(digits, 16); {
	case !isHex:
		return "write it in upper-case hex, as `keyway cert show` prints it"
	case printSerial(serial) != written:
		return fmt.Sprintf("if that is hex, write %q", printSerial(serial))
	}
	return ""
}

// certificateAttributes lists the names that a certificate can have; of numbered ones, the first.
func certificateAttributes() []string {
	names := strings.Fields(serialAttribute + ` SSL_CLIENT_V_START SSL_CLIENT_V_END SSL_CLIENT_VERIFY
		SPIFFE_ID SPIFFE_TRUST_DOMAIN SPIFFE_PATH SPIFFE_NAMESPACE SPIFFE_SERVICE_ACCOUNT`)
	for _, kind := range []string{sanDNS, sanEmail, sanURI, sanIP, sanPrincipal} {
		names = append(names, kind+"0", kind+allValues)
	}
	for _, variables := range []nameVariables{subjectVariables, issuerVariables} {
		names = append(names, variables.whole)
		for _, part := range variables.parts {
			if names = append(names, part.keystone); part.modSSL != "" {
				names = append(names, part.modSSL, part.modSSL+"_1")
			}
			if part.all != "" {
				names = append(names, part.all)
			}
		}
	}
	slices.Sort(names)
	return names
}

func isCertificateAttribute(name string) bool {
	for _, variables := range []nameVariables{subjectVariables, issuerVariables} {
		// A type without a name of its own goes by its OID.
		if dotted, ok := strings.CutPrefix(name, variables.keystonePrefix); ok {
			if _, err := x509.ParseOID(dotted); err == nil {
				part, known := variables.parts[dotted]
				return !known || part.keystone == name
			}
		}
	}
	cut := strings.LastIndex(name, "_") + 1
	if number, err := strconv.Atoi(name[cut:]); err == nil && number > 0 && strconv.Itoa(number) == name[cut:] {
		return slices.ContainsFunc(certificateAttributes(), func(known string) bool { return known == name[:cut]+"0" || known == name[:cut]+"1" })
	}
	return slices.Contains(certificateAttributes(), name)
}

func attributeHint(name string) string {
	names := certificateAttributes()
	if i := slices.IndexFunc(names, func(known string) bool { return strings.EqualFold(known, name) }); i >= 0 {
		return "; write " + names[i]
	}
	return cmp.Or(suggest.Hint(name, names), "; `keyway cert show` lists a certificate's attributes")
}
