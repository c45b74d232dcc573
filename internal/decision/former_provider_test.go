package decision_test

import (
	"crypto/sha256"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
)

var _ = Describe("an identity provider whose id the first release derived from an unnamed attribute", func() {
	const issuer = "1.2.643.3.131.1.1=#1303313233,CN=Tax CA"
	stored := directory.Provider{
		ID: fmt.Sprintf("%x", sha256.Sum256([]byte(issuer))), Issuer: issuer, Protocols: map[string]string{"x509": "by-name"}, Enabled: true,
	}
	var w *fixture
	BeforeEach(func() { w = newFixture(`certificates: {trusted_issuers: ["` + issuer + `"]}` + shopService) })

	It("still names its callers, until one has the present id", func() {
		inn := pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{1, 2, 643, 3, 131, 1, 1}, Value: "123"}
		authority := devca.Must(devca.NewCA(devca.Spec{Subject: pkix.Name{CommonName: "Tax CA", ExtraNames: []pkix.AttributeTypeAndValue{inn}}}))
		caller := devca.Must(authority.Issue(devca.Named("alex", "Acme")))
		w.write(directory.Operator, directory.Provider{ID: "another", Issuer: "1.2.643.3.131.1.1=#1303313234,CN=Tax CA", Protocols: stored.Protocols, Enabled: true})
		Expect(w.ask(caller, "GET /whoami")).To(end(reason.UnknownProvider))
		w.write(directory.Operator, stored)
		Expect(w.ask(caller, "GET /whoami")).To(end(reason.Allowed))
		w.put(`identity_providers: [{issuer: "INN=123,CN=Tax CA", enabled: false}]`)
		Expect(w.ask(caller, "GET /whoami")).To(end(reason.ProviderDisabled))
	})

	It("is restored from an export", func() {
		w.put(fmt.Sprintf("identity_providers: [{id: %q, issuer: %q, protocols: {x509: by-name}}]", stored.ID, issuer))
		Expect(w.snapshot.Providers()).To(ContainElement(HaveField("ID", stored.ID)))
		Expect(directory.Parse("d.yaml", []byte(`identity_providers: [{id: other, issuer: "CN=Tax CA 1.2.3"}]`))).Error().To(MatchError(ContainSubstring("its issuer gives")))
	})
})
