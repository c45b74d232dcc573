package rego_test

import (
	"context"
	"fmt"
	"log"

	"github.com/keyway/keyway/rego"
)

func Example() {
	// "orders:get": "role:admin or (role:reader and project_id:%(project_id)s)"
	policy, err := rego.Load(rego.Files{Policy: "testdata/orders.yaml"})
	if err != nil {
		log.Fatal(err)
	}
	for _, target := range []rego.Target{{{Key: "project_id", Value: "shop"}}, {{Key: "project_id", Value: "bank"}}, {}} {
		verdict, err := policy.Evaluate(context.Background(), rego.Question{
			Rule:        "orders:get",
			Credentials: map[string]any{"roles": []string{"reader"}, "project_id": "shop"},
			Target:      target,
			Partial:     true,
		})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(target, verdict)
	}
	// Output:
	// [{project_id shop}] allow
	// [{project_id bank}] deny
	// [] unknown
}
