package peer

import (
	"crypto/x509"
	"sync"
	"weak"

	"github.com/keyway/keyway/mapping"
)

// parsed is the bulk of a certificate.
type parsed struct {
	leaf       *x509.Certificate
	attributes mapping.Attributes
}

// details lets the collector take what was parsed, and parses again if it is
// wanted later. It is most of a remembered caller's size, and is read only when
// the caller is new, or a mapping, a CRL or a CA has changed.
type details struct {
	parse func() (*parsed, error)
	mutex sync.Mutex
	last  weak.Pointer[parsed]
}

func (d *details) get() *parsed {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	known := d.last.Value()
	if known == nil {
		var err error
		if known, err = d.parse(); err != nil {
			panic("a certificate that was parsed once no longer parses: " + err.Error())
		}
		d.last = weak.Make(known)
	}
	return known
}
