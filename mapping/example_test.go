package mapping_test

import (
	"fmt"
	"log"

	"github.com/keyway/keyway/mapping"
)

func Example() {
	rules, err := mapping.Parse([]byte(`[{
		"remote": [{"type": "SSL_CLIENT_S_DN_CN"}, {"type": "SSL_CLIENT_S_DN_OU", "whitelist": ["ops", "dev"]}],
		"local":  [{"user": {"name": "{0}"}, "groups": "{1}", "domain": {"name": "acme"}}]
	}]`))
	if err != nil {
		log.Fatal(err)
	}
	// With the certificate itself in hand, call FromCertificate.
	attributes, err := mapping.FromNames("CN=alex,OU=ops,O=acme", "CN=Acme CA,O=acme", nil, nil)
	if err != nil {
		log.Fatal(err)
	}
	result, err := rules.Evaluate(attributes)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.User.Type, result.User.Name, "in", result.GroupNames[0].Name)

	_, err = rules.Evaluate(mapping.Attributes{"SSL_CLIENT_S_DN_CN": {"sam"}})
	fmt.Println(err)
	// Output:
	// ephemeral alex in ops
	// no rule matches: rules[0]: there is no attribute SSL_CLIENT_S_DN_OU
}
