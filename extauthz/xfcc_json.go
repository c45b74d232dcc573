package extauthz

import (
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
)

type jsonElement struct {
	By      once[[]string] `json:"by"`
	Hash    once[string]   `json:"hash"`
	Cert    once[string]   `json:"cert"`
	Chain   once[[]string] `json:"chain"`
	Subject once[string]   `json:"subject"`
	URI     once[[]string] `json:"uri"`
	DNS     once[[]string] `json:"dns"`
	Issuer  once[string]   `json:"issuer"`
}

// once is a member that an object may have only one of; encoding/json would keep the last.
type once[T any] struct {
	value T
	seen  bool
}

func (o *once[T]) UnmarshalJSON(text []byte) error {
	if o.seen {
		return errors.New("a key is repeated")
	}
	o.seen = true
	return json.Unmarshal(text, &o.value)
}

func parseXFCCJSON(header string) ([]XFCCElement, error) {
	// Decoding into an array drops what is past its end, which bounds the memory used.
	var objects [maxXFCCElements + 1]*jsonElement
	if err := json.Unmarshal([]byte(header), &objects); err != nil {
		return nil, fmt.Errorf("the header starts as JSON but is not a list of elements: %w", err)
	}
	count := slices.Index(objects[:], nil)
	switch {
	case count < 0:
		return nil, errTooManyElements
	case slices.ContainsFunc(objects[count:], func(o *jsonElement) bool { return o != nil }):
		return nil, fmt.Errorf("element %d is null", count+1)
	}
	elements := make([]XFCCElement, count)
	startsInSANs := 0
	for i, o := range objects[:count] {
		elements[i] = XFCCElement{
			By: o.By.value, Hash: o.Hash.value, Cert: o.Cert.value, Chain: o.Chain.value,
			Subject: o.Subject.value, Issuer: o.Issuer.value, URIs: o.URI.value, DNSNames: o.DNS.value,
		}
		for _, name := range slices.Concat(o.URI.value, o.DNS.value) {
			starts := elementStarts(name)
			if starts > 0 && !certificateHolds(o.Cert.value, name) {
				return nil, errSwallowedElement
			}
			startsInSANs += starts
		}
	}
	// After an unclosed list Envoy appends a text element. Only a SAN that the
	// element's own certificate bears out may look like one, and then
	// no \u escape may put the count off.
	if elementStarts(header) != startsInSANs || startsInSANs > 0 && strings.Contains(header, `\u`) {
		return nil, errSwallowedElement
	}
	return elements, nil
}

func certificateHolds(certificatePEM, name string) bool {
	block, _ := pem.Decode([]byte(certificatePEM))
	return block != nil && strings.Contains(string(block.Bytes), name)
}
