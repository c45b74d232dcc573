package routedraft

import (
	"net/http"
	"strings"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"
)

// protobufOperations lists each gRPC method, and the HTTP requests that google.api.http binds to it.
func protobufOperations(set *descriptorpb.FileDescriptorSet) []operation {
	var operations []operation
	for _, file := range set.GetFile() {
		for _, service := range file.GetService() {
			for _, method := range service.GetMethod() {
				name := strings.TrimPrefix(file.GetPackage()+"."+service.GetName(), ".") + "/" + method.GetName()
				binding, _ := proto.GetExtension(method.GetOptions(), annotations.E_Http).(*annotations.HttpRule)
				safe := method.GetOptions().GetIdempotencyLevel() == descriptorpb.MethodOptions_NO_SIDE_EFFECTS || binding.GetGet() != ""
				operations = append(operations, operation{id: name, grpc: name, safe: safe})
				for _, bound := range append([]*annotations.HttpRule{binding}, binding.GetAdditionalBindings()...) {
					if verb, path := httpBinding(bound); path != "" {
						operations = append(operations, operation{id: name, method: verb, path: path, safe: safe})
					}
				}
			}
		}
	}
	return operations
}

func httpBinding(rule *annotations.HttpRule) (method, path string) {
	for method, path := range map[string]string{
		http.MethodGet: rule.GetGet(), http.MethodPut: rule.GetPut(), http.MethodPost: rule.GetPost(),
		http.MethodDelete: rule.GetDelete(), http.MethodPatch: rule.GetPatch(),
	} {
		if path != "" {
			return method, path
		}
	}
	return strings.ToUpper(rule.GetCustom().GetKind()), rule.GetCustom().GetPath()
}
