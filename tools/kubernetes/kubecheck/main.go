// Kubecheck does what a cluster would do with manifests, short of running them.
// It reads YAML objects on standard input, decodes each strictly into its
// project's own Go type, validates custom resources against their published
// definitions, and parses the PromQL of alert rules and Grafana dashboards.
// It prints the objects and the series they query as JSON, or exits 1.
//
//	kubecheck CRD-FILE-OR-FOLDER... < manifests.yaml
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	utilyaml "k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/yaml"
)

type report struct {
	Objects []*unstructured.Unstructured `json:"objects"`
	Series  []series                     `json:"series"`
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "kubecheck:", err)
		os.Exit(1)
	}
}

func run(definitionPaths []string) error {
	definitions, err := loadDefinitions(definitionPaths)
	if err != nil {
		return err
	}
	documents, err := readDocuments(os.Stdin)
	if err != nil {
		return err
	}
	var found report
	var errs []error
	for _, document := range documents {
		object := &unstructured.Unstructured{}
		if err := object.UnmarshalJSON(document); err != nil {
			return err
		}
		typed, decodeErr := decodeStrictly(object, document)
		queried, queryErr := queriedSeries(typed)
		if err := errors.Join(decodeErr, queryErr, definitions.validate(object.DeepCopy())); err != nil {
			errs = append(errs, fmt.Errorf("%s %s: %w", object.GetKind(), object.GetName(), err))
		}
		found.Objects = append(found.Objects, object)
		found.Series = append(found.Series, queried...)
	}
	if len(errs) > 0 {
		return errors.Join(errs...)
	}
	return json.NewEncoder(os.Stdout).Encode(found)
}

// readDocuments returns each YAML document that is not empty as JSON. A repeated key is an error.
func readDocuments(input io.Reader) ([][]byte, error) {
	reader := utilyaml.NewYAMLReader(bufio.NewReader(input))
	var documents [][]byte
	for {
		text, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return documents, nil
		}
		if err != nil {
			return nil, err
		}
		document, err := yaml.YAMLToJSONStrict(text)
		if err != nil {
			return nil, err
		}
		if string(document) != "null" {
			documents = append(documents, document)
		}
	}
}
