package policy_test

import (
	"fmt"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
)

var _ = Describe("the input's schema", func() {
	DescribeTable("does not refuse", func(module string) { Expect(loadError(settings("", module))).To(Succeed()) },
		Entry("a key's other spelling as a fallback",
			"allow if input.attributes.contextExtensions.a\nallow if input.attributes.context_extensions.a"),
		Entry("an object compared with one that has fewer keys", `allow if input.identity.domain == {"id": "d"}`),
		Entry("an object compared with an empty one", `allow if input.attributes.source == {}`),
		Entry("a comparison with null", `allow if not input.source_principal == null`),
		Entry("a rule that is given another input", "other if input.user\nallow if other with input as {\"user\": true}"),
		Entry("a key that the policy adds", "other if input.claims.sub\nallow if other with input.claims as {\"sub\": true}"),
		Entry("a test beside the rules", "allow := true\ntest_it if input.made_up with input.parsed_path as 1"),
		Entry("paths of any length", "allow if input.parsed_path == []\nallow if [\"a\", _] = input.parsed_path\nallow if input.parsed_path[1] == \"b\""),
		Entry("a body of any shape", "allow if input.parsed_body == null\nallow if input.parsed_body[0].a == 1\nallow if input.parsed_query == {}"),
		Entry("keys chosen at run time", `allow if { some side in ["source", "destination"]; input.attributes[side].principal == "a" }`),
	)

	It("knows every field of Envoy's check", func() {
		module := ""
		var add func(path string, message protoreflect.MessageDescriptor, depth int)
		add = func(path string, message protoreflect.MessageDescriptor, depth int) {
			for i := range message.Fields().Len() {
				field := message.Fields().Get(i)
				module += fmt.Sprintf("allow if %s.%s\n", path, field.JSONName())
				if field.Message() != nil && !field.IsMap() && !field.IsList() && depth < 5 {
					add(path+"."+field.JSONName(), field.Message(), depth+1)
				}
			}
		}
		add("input", (&authv3.CheckRequest{}).ProtoReflect().Descriptor(), 0)
		Expect(module).To(ContainSubstring("input.attributes.source.address.socketAddress.portValue"))
		Expect(loadError(settings("", module))).To(Succeed())
	})

	It("lets be a package for another input, unless a decision reaches it", func() {
		for module, want := range map[string]OmegaMatcher{"allow := true": Succeed(), "allow if not data.admission.deny": MatchError(ContainSubstring("input.review"))} {
			shared := settings("", module)
			shared.Rego = append(shared.Rego, write("admission.rego", "package admission\ndeny if input.review.privileged"))
			Expect(loadError(shared)).To(want)
		}
	})

	DescribeTable("refuses, or in the plugin's dialect warns of", func(module, message string) {
		mistaken := settings("", module)
		Expect(loadError(mistaken)).To(MatchError(ContainSubstring(message)))
		mistaken.Dialect = config.PluginDialect
		set := must(policy.Load(mistaken))
		must(set.Decision("t/allow"))
		Expect(set.CheckInput()).To(Succeed())
		Expect(set.Warnings()).To(ContainElement(ContainSubstring(message)))
	},
		Entry("a key in only the wrong spelling", "allow if not input.attributes.context_extensions.closed", `did you mean "contextExtensions"`),
		Entry("a key that is not there", "allow if input.token", "undefined ref: input.token"),
		Entry("a value of another type", `allow if input.parsed_path == "a"`, "match error"),
	)
})
