package peer

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/textfile"
)

// revocationList is a CRL whose signature has been verified.
type revocationList struct {
	file string
	// partition tells apart the lists of a CA that spreads its revocations over several.
	partition              string
	number                 *big.Int
	thisUpdate, nextUpdate time.Time
	revoked                map[string]time.Time // by serial number in hex
}

// Extensions of RFC 5280 section 5.2.
var (
	oidDeltaCRL          = asn1.ObjectIdentifier{2, 5, 29, 27}
	oidDistributionPoint = asn1.ObjectIdentifier{2, 5, 29, 28}
)

func (a *authorities) addLists(file string) error {
	crls, err := textfile.CRLs(file)
	errs := []error{err}
	for _, crl := range crls {
		if err := a.addList(file, crl); err != nil {
			errs = append(errs, fmt.Errorf("%s: the list from %q %w", file, printName(crl.RawIssuer), err))
		}
	}
	return errors.Join(errs...)
}

func (a *authorities) addList(file string, crl *x509.RevocationList) error {
	list, err := newRevocationList(file, crl)
	if err != nil {
		return err
	}
	signed := false
	for _, ca := range a.all {
		if !bytes.Equal(ca.RawSubject, crl.RawIssuer) || crl.CheckSignatureFrom(ca) != nil {
			continue
		}
		signed = true
		same := slices.IndexFunc(a.lists[ca], func(other *revocationList) bool { return other.partition == list.partition })
		switch {
		case same < 0:
			a.lists[ca] = append(a.lists[ca], list)
		case list.supersedes(a.lists[ca][same]):
			a.lists[ca][same] = list
		case !a.lists[ca][same].supersedes(list):
			a.lists[ca] = append(a.lists[ca], list)
		}
	}
	if !signed {
		return errors.New("is not signed by a CA in ca_files that may sign lists; add that CA, or remove the list")
	}
	return nil
}

func newRevocationList(file string, crl *x509.RevocationList) (*revocationList, error) {
	list := &revocationList{
		file: file, number: crl.Number, thisUpdate: crl.ThisUpdate, nextUpdate: crl.NextUpdate,
		revoked: make(map[string]time.Time, len(crl.RevokedCertificateEntries)),
	}
	for _, extension := range crl.Extensions {
		switch {
		case extension.Id.Equal(oidDistributionPoint):
			list.partition = string(extension.Value)
		case extension.Id.Equal(oidDeltaCRL):
			return nil, errors.New("is a delta CRL; use the complete one")
		case extension.Critical:
			return nil, fmt.Errorf("has the critical extension %s, which keyway does not know", extension.Id)
		}
	}
	for _, entry := range crl.RevokedCertificateEntries {
		for _, extension := range entry.Extensions {
			if extension.Critical {
				return nil, fmt.Errorf("has an entry with the critical extension %s; indirect CRLs are not supported", extension.Id)
			}
		}
		list.revoked[entry.SerialNumber.Text(16)] = entry.RevocationTime
	}
	return list, nil
}

func (l *revocationList) supersedes(other *revocationList) bool {
	if l.number != nil && other.number != nil && l.number.Cmp(other.number) != 0 {
		return l.number.Cmp(other.number) > 0
	}
	return l.thisUpdate.After(other.thisUpdate)
}

// checkRevocation asks the lists of a certificate's issuer. A list that has
// lapsed can still condemn, but it cannot clear.
func checkRevocation(lists []*revocationList, certificate *x509.Certificate, now time.Time) (until time.Time, err error) {
	for _, list := range lists {
		if at, revoked := list.revoked[certificate.SerialNumber.Text(16)]; revoked {
			return time.Time{}, reason.CertificateRevoked.Deny("the certificate of %q with serial %X was revoked at %s, says %s",
				printName(certificate.RawSubject), certificate.SerialNumber, stamp(at), list.file)
		}
	}
	for _, list := range lists {
		if !list.nextUpdate.IsZero() && now.After(list.nextUpdate) {
			return time.Time{}, reason.CRLExpired.Deny("the list from %q in %s was due to be replaced at %s; put a current one there",
				printName(certificate.RawIssuer), list.file, stamp(list.nextUpdate))
		}
		until = Earlier(until, list.nextUpdate)
	}
	return until, nil
}
