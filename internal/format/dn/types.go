package dn

import (
	"crypto/x509"
	"fmt"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
)

// attributeType is a type of attribute that OpenSSL prints by name.
type attributeType struct {
	oid, name string
	// aliases are what Windows, Java and OpenSSL's long form call it.
	aliases string
}

var attributeTypes = []attributeType{
	{"2.5.4.3", "CN", "commonName"},
	{"2.5.4.4", "SN", "surname"},
	{"2.5.4.5", "serialNumber", ""},
	{"2.5.4.6", "C", "countryName"},
	{"2.5.4.7", "L", "localityName"},
	{"2.5.4.8", "ST", "S stateOrProvinceName"},
	{"2.5.4.9", "street", "streetAddress"},
	{"2.5.4.10", "O", "organizationName"},
	{"2.5.4.11", "OU", "organizationalUnitName"},
	{"2.5.4.12", "title", "T"},
	{"2.5.4.13", "description", ""},
	{"2.5.4.15", "businessCategory", ""},
	{"2.5.4.16", "postalAddress", ""},
	{"2.5.4.17", "postalCode", ""},
	{"2.5.4.18", "postOfficeBox", "POBox"},
	{"2.5.4.19", "physicalDeliveryOfficeName", ""},
	{"2.5.4.20", "telephoneNumber", "Phone"},
	{"2.5.4.23", "facsimileTelephoneNumber", ""},
	{"2.5.4.24", "x121Address", ""},
	{"2.5.4.26", "registeredAddress", ""},
	{"2.5.4.41", "name", ""},
	{"2.5.4.42", "GN", "G givenName"},
	{"2.5.4.43", "initials", "I"},
	{"2.5.4.44", "generationQualifier", "generation"},
	{"2.5.4.45", "x500UniqueIdentifier", ""},
	{"2.5.4.46", "dnQualifier", "DNQ"},
	{"2.5.4.49", "distinguishedName", ""},
	{"2.5.4.51", "houseIdentifier", ""},
	{"2.5.4.54", "dmdName", ""},
	{"2.5.4.65", "pseudonym", ""},
	{"2.5.4.72", "role", ""},
	{"2.5.4.97", "organizationIdentifier", ""},
	{"2.5.4.98", "c3", "countryCode3c"},
	{"2.5.4.99", "n3", "countryCode3n"},
	{"2.5.4.100", "dnsName", ""},
	{"0.9.2342.19200300.100.1.1", "UID", "userId"},
	{"0.9.2342.19200300.100.1.3", "mail", "rfc822Mailbox"},
	{"0.9.2342.19200300.100.1.6", "roomNumber", ""},
	{"0.9.2342.19200300.100.1.8", "userClass", ""},
	{"0.9.2342.19200300.100.1.9", "host", ""},
	{"0.9.2342.19200300.100.1.25", "DC", "domainComponent"},
	{"1.2.840.113549.1.9.1", "emailAddress", "E email"},
	{"1.2.840.113549.1.9.2", "unstructuredName", ""},
	{"1.2.840.113549.1.9.8", "unstructuredAddress", ""},
	{"1.3.6.1.4.1.311.60.2.1.1", "jurisdictionL", "jurisdictionLocalityName"},
	{"1.3.6.1.4.1.311.60.2.1.2", "jurisdictionST", "jurisdictionStateOrProvinceName"},
	{"1.3.6.1.4.1.311.60.2.1.3", "jurisdictionC", "jurisdictionCountryName"},

	// Rarer ones. OpenSSL's uid, 0.9.2342.19200300.100.1.44, is left out: people write that for UID.
	{"2.5.4.14", "searchGuide", ""},
	{"2.5.4.21", "telexNumber", ""},
	{"2.5.4.22", "teletexTerminalIdentifier", ""},
	{"2.5.4.25", "internationaliSDNNumber", ""},
	{"2.5.4.27", "destinationIndicator", ""},
	{"2.5.4.28", "preferredDeliveryMethod", ""},
	{"2.5.4.29", "presentationAddress", ""},
	{"2.5.4.31", "member", ""},
	{"2.5.4.32", "owner", ""},
	{"2.5.4.33", "roleOccupant", ""},
	{"2.5.4.34", "seeAlso", ""},
	{"2.5.4.50", "uniqueMember", ""},
	{"0.9.2342.19200300.100.1.2", "textEncodedORAddress", ""},
	{"0.9.2342.19200300.100.1.4", "info", ""},
	{"0.9.2342.19200300.100.1.10", "manager", ""},
	{"0.9.2342.19200300.100.1.11", "documentIdentifier", ""},
	{"0.9.2342.19200300.100.1.20", "homeTelephoneNumber", ""},
	{"0.9.2342.19200300.100.1.21", "secretary", ""},
	{"0.9.2342.19200300.100.1.22", "otherMailbox", ""},
	{"0.9.2342.19200300.100.1.37", "associatedDomain", ""},
	{"0.9.2342.19200300.100.1.38", "associatedName", ""},
	{"0.9.2342.19200300.100.1.39", "homePostalAddress", ""},
	{"0.9.2342.19200300.100.1.40", "personalTitle", ""},
	{"0.9.2342.19200300.100.1.41", "mobileTelephoneNumber", ""},
	{"0.9.2342.19200300.100.1.42", "pagerTelephoneNumber", ""},
	{"0.9.2342.19200300.100.1.43", "friendlyCountryName", ""},
	{"0.9.2342.19200300.100.1.45", "organizationalStatus", ""},
	{"0.9.2342.19200300.100.1.48", "buildingName", ""},
	{"1.2.840.113549.1.9.7", "challengePassword", ""},
	{"1.2.840.113549.1.9.20", "friendlyName", ""},
	{"1.3.6.1.5.5.7.9.1", "id-pda-dateOfBirth", ""},
	{"1.3.6.1.5.5.7.9.2", "id-pda-placeOfBirth", ""},
	{"1.3.6.1.5.5.7.9.3", "id-pda-gender", ""},
	{"1.3.6.1.5.5.7.9.4", "id-pda-countryOfCitizenship", ""},
	{"1.3.6.1.5.5.7.9.5", "id-pda-countryOfResidence", ""},
	{"1.2.643.3.131.1.1", "INN", ""},
	{"1.2.643.100.1", "OGRN", ""},
	{"1.2.643.100.3", "SNILS", ""},
	{"1.2.643.100.5", "OGRNIP", ""},
}

// The same types by dotted OID, by encoded OID, and by lower-case name or alias.
var typesByOID, typesByDER, typesByName = indexTypes()

func indexTypes() (byOID, byDER, byName map[string]*attributeType) {
	byOID, byDER, byName = map[string]*attributeType{}, map[string]*attributeType{}, map[string]*attributeType{}
	for i := range attributeTypes {
		known := &attributeTypes[i]
		oid, err := x509.ParseOID(known.oid)
		if err != nil {
			panic(err)
		}
		der, err := oid.MarshalBinary()
		if err != nil {
			panic(err)
		}
		byOID[known.oid], byDER[string(der)], byName[known.name] = known, known, known
		for _, name := range strings.Fields(known.name + " " + known.aliases) {
			byName[strings.ToLower(name)] = known
		}
	}
	return byOID, byDER, byName
}

// oidOf returns the dotted OID of a type written by name, as an OID, or as "OID." and an OID.
func oidOf(word string) (string, error) {
	if known := typesByName[word]; known != nil {
		return known.oid, nil
	}
	lower := strings.ToLower(word)
	if known := typesByName[lower]; known != nil {
		return known.oid, nil
	}
	if oid, err := x509.ParseOID(strings.TrimPrefix(lower, "oid.")); err == nil {
		return oid.String(), nil
	}
	names := make([]string, len(attributeTypes))
	for i, known := range attributeTypes {
		names[i] = known.name
	}
	return "", fmt.Errorf("%q is not a type of attribute such as CN or O, nor a dotted OID%s", word, suggest.Hint(word, names))
}
