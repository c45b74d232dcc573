package peer

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/textfile"
)

// revocations are the lists of the CAs in ca_files: those of crl_files, and those fetched so far.
type revocations struct {
	authorities *authorities
	fromFiles   []*revocationList
	inForce     atomic.Pointer[listsInForce]

	urls       []*listURL
	client     *http.Client
	interval   time.Duration
	firstFetch sync.Once
	mutex      sync.Mutex
}

type listsInForce struct {
	version uint64
	byCA    map[*x509.Certificate][]*revocationList
	// missing is set while an address has given no list, so that it is unknown whose list it is.
	missing error
}

// revocationList is a CRL whose signature has been verified.
type revocationList struct {
	ca *x509.Certificate
	// source is its file or address.
	source string
	der    []byte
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

func loadRevocations(a *authorities, section config.Certificates) (*revocations, error) {
	r := &revocations{authorities: a}
	var errs []error
	for _, file := range config.Strings(section.CRLFiles) {
		crls, readErr := textfile.CRLs(file)
		lists, err := a.verifyLists(file, crls)
		r.fromFiles, errs = append(r.fromFiles, lists...), append(errs, readErr, err)
	}
	r.addURLs(section)
	r.inForce.Store(&listsInForce{})
	r.publish()
	return r, errors.Join(errs...)
}

// publish puts the newest of all the lists in force. Its caller holds the mutex.
func (r *revocations) publish() {
	last := r.inForce.Load()
	next := &listsInForce{version: last.version, byCA: map[*x509.Certificate][]*revocationList{}}
	all := withLists(nil, r.fromFiles...)
	for _, u := range r.urls {
		if all = withLists(all, u.held...); len(u.held) == 0 {
			next.missing = reason.CRLUnavailable.Deny("no list has been fetched from %s yet, so any certificate could be on it: %v", u.name, u.err)
		}
	}
	for _, list := range all {
		next.byCA[list.ca] = append(next.byCA[list.ca], list)
	}
	if !maps.EqualFunc(last.byCA, next.byCA, slices.Equal) {
		next.version++
	}
	r.inForce.Store(next)
}

// ListsVersion changes whenever a fetched list does. A verdict holds only for the version read before it.
func (t *Trust) ListsVersion() uint64 {
	if t.listSigners == nil {
		return 0
	}
	return t.listSigners.lists.inForce.Load().version
}

// withLists returns the lists of both that no other supersedes. It leaves held as it is.
func withLists(held []*revocationList, more ...*revocationList) []*revocationList {
	for _, list := range more {
		if !slices.ContainsFunc(held, func(old *revocationList) bool {
			return old.supersedes(list) || old.ca == list.ca && bytes.Equal(old.der, list.der)
		}) {
			held = append(slices.DeleteFunc(slices.Clone(held), list.supersedes), list)
		}
	}
	return held
}

// verifyLists returns the good ones even if it returns an error.
func (a *authorities) verifyLists(source string, crls []*x509.RevocationList) (lists []*revocationList, err error) {
	var errs []error
	for _, crl := range crls {
		verified, err := a.verifyList(source, crl)
		if lists = append(lists, verified...); err != nil {
			errs = append(errs, fmt.Errorf("%s: the list from %q %w", source, printName(crl.RawIssuer), err))
		}
	}
	return lists, errors.Join(errs...)
}

// verifyList returns the list once for each certificate of the CA that signed it.
func (a *authorities) verifyList(source string, crl *x509.RevocationList) (lists []*revocationList, err error) {
	list, err := newRevocationList(source, crl)
	if err != nil {
		return nil, err
	}
	for _, ca := range a.all {
		if bytes.Equal(ca.RawSubject, a.spelling(crl.RawIssuer)) && crl.CheckSignatureFrom(ca) == nil {
			own := *list
			own.ca = ca
			lists = append(lists, &own)
		}
	}
	if lists == nil {
		return nil, errors.New("is not signed by a CA in ca_files that may sign lists; add that CA, or remove the list")
	}
	return lists, nil
}

func newRevocationList(source string, crl *x509.RevocationList) (*revocationList, error) {
	list := &revocationList{
		source: source, der: crl.Raw, number: crl.Number, thisUpdate: crl.ThisUpdate, nextUpdate: crl.NextUpdate,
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
	if l.ca != other.ca || l.partition != other.partition {
		return false
	}
	if l.number != nil && other.number != nil && l.number.Cmp(other.number) != 0 {
		return l.number.Cmp(other.number) > 0
	}
	return l.thisUpdate.After(other.thisUpdate)
}

// check asks the lists of a certificate's issuer. A list that has lapsed can
// still condemn, but it cannot clear.
func (r *revocations) check(ca, certificate *x509.Certificate, now time.Time) (until time.Time, err error) {
	r.fetchMissing()
	inForce := r.inForce.Load()
	lists := inForce.byCA[ca]
	for _, list := range lists {
		if at, revoked := list.revoked[certificate.SerialNumber.Text(16)]; revoked {
			return time.Time{}, reason.CertificateRevoked.Deny("the certificate of %q with serial %X was revoked at %s, says %s",
				printName(certificate.RawSubject), certificate.SerialNumber, stamp(at), list.source)
		}
	}
	for _, list := range lists {
		if !list.nextUpdate.IsZero() && now.After(list.nextUpdate) {
			return time.Time{}, reason.CRLExpired.Deny("the list from %q in %s was due to be replaced at %s; put a current one there",
				printName(certificate.RawIssuer), list.source, stamp(list.nextUpdate))
		}
		until = Earlier(until, list.nextUpdate)
	}
	if inForce.missing != nil {
		return time.Time{}, inForce.missing
	}
	return until, nil
}

// keys names the settings that the lists come from.
func (r *revocations) keys() string {
	if len(r.urls) > 0 {
		return "crl_urls, with crl_files,"
	}
	return "crl_files"
}
