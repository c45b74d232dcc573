package routedraft

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	// Later releases link a JSON Schema validator whose set-up doubles the work that keyway does to start.
	"github.com/getkin/kin-openapi/openapi3"
	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/format/textfile"
)

// openAPIOperations reads OpenAPI 2.0, 3.0 or 3.1. They differ in how they
// describe payloads, and agree on paths, operations and security.
func openAPIOperations(file string, raw []byte, tenant string) ([]operation, error) {
	text, err := withoutPayloads(file, raw)
	if err != nil {
		return nil, fmt.Errorf("%w\n%s", err, formatsAdvice)
	}
	absolute, err := filepath.Abs(file)
	if err != nil {
		return nil, err
	}
	loader := openapi3.NewLoader()
	loader.ReadFromURIFunc = func(_ *openapi3.Loader, at *url.URL) ([]byte, error) { return readBeside(absolute, at) }
	document, err := loader.LoadFromDataWithPath(text, &url.URL{Path: filepath.ToSlash(absolute)})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	if document.Extensions["swagger"] != nil {
		basePath, _ := document.Extensions["basePath"].(string)
		document.Servers = openapi3.Servers{{URL: basePath}}
	} else if !strings.HasPrefix(document.OpenAPI, "3.") {
		return nil, fmt.Errorf("%s has neither `swagger: \"2.0\"` nor `openapi: 3.…`\n%s", file, formatsAdvice)
	}
	var operations []operation
	for _, path := range slices.Sorted(maps.Keys(document.Paths.Map())) {
		item := cmp.Or(document.Paths.Value(path), &openapi3.PathItem{})
		for _, method := range slices.Sorted(maps.Keys(item.Operations())) {
			described := item.GetOperation(method)
			o := operation{id: described.OperationID, method: method, path: path, safe: isSafe(method)}
			for _, servers := range []*openapi3.Servers{&document.Servers, &item.Servers, described.Servers} {
				if servers != nil && len(*servers) > 0 && (*servers)[0] != nil {
					o.base = basePath((*servers)[0], tenant)
				}
			}
			o.readSecurity(described.Security)
			operations = append(operations, o)
		}
	}
	return operations, nil
}

const formatsAdvice = "give OpenAPI 2.0, 3.0 or 3.1 in YAML or JSON, or a descriptor set from `protoc --descriptor_set_out` or `buf build`"

// readSecurity believes only the operation's own word. A document without
// security mostly leaves it to a proxy, and does not mean that all is public.
func (o *operation) readSecurity(ways *openapi3.SecurityRequirements) {
	if ways == nil {
		return
	}
	o.public = !slices.ContainsFunc(*ways, func(way openapi3.SecurityRequirement) bool { return len(way) > 0 })
	if !o.public && slices.ContainsFunc(*ways, func(way openapi3.SecurityRequirement) bool { return len(way) == 0 }) {
		o.note = "the document makes credentials optional here; `public: true` would let anyone in, and name no caller"
	}
}

// basePath is the path of a server's URL. Its variables take their defaults, but for the tenant's.
func basePath(server *openapi3.Server, tenant string) string {
	address := server.URL
	for name, variable := range server.Variables {
		if name != tenant && variable != nil {
			address = strings.ReplaceAll(address, "{"+name+"}", variable.Default)
		}
	}
	if before, rest, hasHost := strings.Cut(address, "//"); hasHost && !strings.Contains(before, "/") {
		_, address, _ = strings.Cut(rest, "/")
	}
	return strings.TrimSuffix("/"+strings.Trim(strings.TrimPrefix(address, "."), "/"), "/")
}

// readBeside follows a $ref only into the folder of the document.
func readBeside(document string, at *url.URL) ([]byte, error) {
	within, err := filepath.Rel(filepath.Dir(document), filepath.FromSlash(at.Path))
	if at.Scheme != "" || at.Host != "" || err != nil || !filepath.IsLocal(within) {
		return nil, fmt.Errorf("the $ref %q is not followed, since it leaves the document's folder; copy what it names there, or bundle the document", at.Redacted())
	}
	raw, err := textfile.ReadRaw(at.Path)
	if err != nil {
		return nil, err
	}
	return withoutPayloads(at.Path, raw)
}

// withoutPayloads returns a document as JSON, less what no route depends on.
// So a schema of any version, or with a mistake or a remote $ref, does no harm.
func withoutPayloads(file string, raw []byte) ([]byte, error) {
	documents, err := textfile.Parse(file, raw)
	if err != nil {
		return nil, err
	}
	if len(documents) != 1 || documents[0].Kind != yaml.MappingNode {
		return nil, fmt.Errorf("%s is not one document of keys and values", file)
	}
	prune(documents[0])
	return textfile.JSON(documents[0])
}

var unread = []string{
	"info", "tags", "externalDocs", "summary", "description", "deprecated", "webhooks", "definitions", "securityDefinitions", "securitySchemes",
	"parameters", "requestBody", "requestBodies", "responses", "callbacks", "schemas", "examples", "headers", "links", "enum",
}

func prune(node *yaml.Node) {
	if node.Kind != yaml.MappingNode {
		for _, item := range node.Content {
			prune(item)
		}
		return
	}
	var kept []*yaml.Node
	for pair := range slices.Chunk(node.Content, 2) {
		switch key, value := pair[0].Value, pair[1]; {
		case slices.Contains(unread, key):
			continue
		case key == "security": // Its keys are names of the author's choice.
		case value.Kind == yaml.ScalarNode && value.ShortTag() != "!!null":
			value.Tag = "!!str" // All that is read is text, though YAML may take 3.0 or 8080 for a number.
		default:
			prune(value)
		}
		kept = append(kept, pair...)
	}
	node.Content = kept
}
