package tokenbind_test

import (
	"crypto/ed25519"
	"fmt"
	"time"

	"github.com/keyway/keyway/tokenbind"
)

func Example() {
	// In a server these are the Raw of the TLS connection's first peer certificate.
	owner := tokenbind.FromCertificate([]byte("the owner's certificate"))
	thief := tokenbind.FromCertificate([]byte("another certificate"))

	_, key, _ := ed25519.GenerateKey(nil)
	signer, err := tokenbind.NewSigner(key)
	if err != nil {
		panic(err)
	}
	token, err := signer.Sign(tokenbind.Claims{
		Issuer: "https://issuer.example", Audience: []string{"orders"}, Subject: "alex",
		ExpiresAt: time.Now().Add(time.Hour), Thumbprint: owner.RFC8705,
	})
	if err != nil {
		panic(err)
	}

	verifier := tokenbind.Verifier{Issuer: "https://issuer.example", Audiences: []string{"orders"}, Keys: tokenbind.Publish(signer)}
	claims, err := verifier.Verify(token, owner, time.Now())
	fmt.Println(claims.Subject, err)
	_, err = verifier.Verify(token, thief, time.Now())
	fmt.Println(err)
	// Output:
	// alex <nil>
	// the token is bound to another certificate
}
