package peer

import (
	"crypto/elliptic"
	"encoding/asn1"
	"math/big"
)

// twinOf returns the other certificate that anyone can make of one signed with ECDSA:
// where (r, s) is a valid signature, so is (r, n−s). It is nil for any other signature.
func twinOf(der []byte) []byte {
	var certificate struct {
		Body, Algorithm asn1.RawValue
		Signature       asn1.BitString
	}
	var signature struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(der, &certificate); err != nil {
		return nil
	} else if _, err := asn1.Unmarshal(certificate.Signature.Bytes, &signature); err != nil {
		return nil
	}
	// The issuer's key is not at hand, but the size of r, which the holder cannot change, tells its curve.
	for _, curve := range []elliptic.Curve{elliptic.P256(), elliptic.P384(), elliptic.P521()} {
		if n := curve.Params().N; signature.R.Cmp(n) < 0 {
			signature.S.Sub(n, signature.S)
			break
		}
	}
	flipped, _ := asn1.Marshal(signature) // What was unmarshalled marshals.
	certificate.Signature = asn1.BitString{Bytes: flipped, BitLength: 8 * len(flipped)}
	twin, _ := asn1.Marshal(certificate)
	return twin
}
