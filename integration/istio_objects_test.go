//go:build istio

package integration_test

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// kubeTree is a Kubernetes object or a part of one.
type kubeTree map[string]any

func asTree(value any) kubeTree {
	if t, ok := value.(kubeTree); ok {
		return t
	}
	t, _ := value.(map[string]any)
	return t
}

func (t kubeTree) get(path string) any {
	first, rest, deeper := strings.Cut(path, ".")
	if deeper {
		return asTree(t[first]).get(rest)
	}
	return t[first]
}

func (t kubeTree) text(path string) string  { return fmt.Sprint(cmp.Or(t.get(path), any(""))) }
func (t kubeTree) sub(path string) kubeTree { return asTree(t.get(path)) }
func (t kubeTree) json() string             { return string(devca.Must(json.Marshal(t))) }

func (t kubeTree) list(path string) []kubeTree {
	items, _ := t.get(path).([]any)
	var trees []kubeTree
	for _, item := range items {
		trees = append(trees, asTree(item))
	}
	return trees
}

// id is the object's name as `keyway mesh check` prints it.
func (t kubeTree) id() string {
	return t.text("kind") + " " + t.text("metadata.namespace") + "/" + t.text("metadata.name")
}

func parseTrees(text string) []kubeTree {
	GinkgoHelper()
	var trees []kubeTree
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var t kubeTree
		err := decoder.Decode(&t)
		if errors.Is(err, io.EOF) {
			return trees
		}
		Expect(err).NotTo(HaveOccurred(), text)
		if t != nil {
			trees = append(trees, t)
		}
	}
}

func parseTree(format string, args ...any) kubeTree {
	return parseTrees(fmt.Sprintf(format, args...))[0]
}

// kubeState is the wanted state of a cluster, by id. Its methods return changed copies.
type kubeState map[string]kubeTree

func (o kubeState) with(texts ...string) kubeState {
	next := kubeState{}
	maps.Copy(next, o)
	for _, text := range texts {
		for _, object := range parseTrees(text) {
			next[object.id()] = object
		}
	}
	return next
}

func (o kubeState) without(id string) kubeState {
	GinkgoHelper()
	Expect(o).To(HaveKey(id))
	next := o.with()
	delete(next, id)
	return next
}

// patched merges YAML into an object, as `kubectl patch --type merge` does.
func (o kubeState) patched(id, patch string) kubeState {
	GinkgoHelper()
	Expect(o).To(HaveKey(id))
	return o.with(mergeTrees(o[id], parseTrees(patch)[0]).json())
}

func mergeTrees(base, patch kubeTree) kubeTree {
	result := kubeTree{}
	maps.Copy(result, base)
	for key, value := range patch {
		if result[key] = value; value == nil {
			delete(result, key)
		} else if asTree(value) != nil {
			result[key] = mergeTrees(asTree(base[key]), asTree(value))
		}
	}
	return result
}

func (o kubeState) ofKind(kind string) []kubeTree {
	var found []kubeTree
	for _, id := range slices.Sorted(maps.Keys(o)) {
		if o[id].text("kind") == kind {
			found = append(found, o[id])
		}
	}
	return found
}

func secretOf(lab *harness.Lab, namespace, name string, filesByKey map[string]string) string {
	data := kubeTree{}
	for key, file := range filesByKey {
		data[key] = base64.StdEncoding.EncodeToString([]byte(lab.Read(file)))
	}
	return parseTree(`{apiVersion: v1, kind: Secret, metadata: {name: %s, namespace: %s}, data: %s}`, name, namespace, data.json()).json()
}
