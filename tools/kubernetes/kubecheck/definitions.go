package main

import (
	"context"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	structural "k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/cel"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/defaulting"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/validation"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	celconfig "k8s.io/apiserver/pkg/apis/cel"
)

// definitions hold the schemas of custom resources, which know the
// enumerations and cross-field rules that Go types do not.
type definitions map[schema.GroupVersionKind]*apiextensionsv1.JSONSchemaProps

func loadDefinitions(paths []string) (definitions, error) {
	loaded := definitions{}
	for _, root := range paths {
		err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || filepath.Ext(path) != ".yaml" {
				return err
			}
			return loaded.read(path)
		})
		if err != nil {
			return nil, err
		}
	}
	return loaded, nil
}

func (d definitions) read(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	documents, err := readDocuments(file)
	if err != nil {
		return err
	}
	for _, document := range documents {
		var crd apiextensionsv1.CustomResourceDefinition
		if err := json.Unmarshal(document, &crd); err != nil {
			return err
		}
		for _, version := range crd.Spec.Versions {
			d[schema.GroupVersionKind{Group: crd.Spec.Group, Version: version.Name, Kind: crd.Spec.Names.Kind}] = version.Schema.OpenAPIV3Schema
		}
	}
	return nil
}

// validate does as the API server does: it fills in defaults, then checks the schema and its CEL rules.
func (d definitions) validate(object *unstructured.Unstructured) error {
	published, isCustom := d[object.GroupVersionKind()]
	if !isCustom {
		return nil
	}
	var props apiextensions.JSONSchemaProps
	if err := apiextensionsv1.Convert_v1_JSONSchemaProps_To_apiextensions_JSONSchemaProps(published, &props, nil); err != nil {
		return err
	}
	structure, err := structural.NewStructural(&props)
	if err != nil {
		return err
	}
	validator, _, err := validation.NewSchemaValidator(&props)
	if err != nil {
		return err
	}
	defaulting.Default(object.Object, structure)
	broken, _ := cel.NewValidator(structure, true, celconfig.PerCallLimit).
		Validate(context.Background(), nil, structure, object.Object, nil, celconfig.RuntimeCELCostBudget)
	return slices.Concat(validation.ValidateCustomResource(nil, object.Object, validator), broken).ToAggregate()
}
