package opa_test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto"
	"io"
	"reflect"
	"strings"
	"testing"

	"github.com/onsi/gomega"
	"github.com/open-policy-agent/opa/v1/bundle"

	"github.com/keyway/keyway/internal/format/opa"
)

var fuzzedBundle = files{".manifest": `{"revision": "r1", "roots": ["t", "lists"]}`, "t.rego": "package t\nx := data.lists.closed", "lists/data.yaml": "closed: [a]\n", "lists/open/data.json": `{"n": 1}`}

// panicOnFailure lets the specs' helpers run outside a spec.
func panicOnFailure() { gomega.RegisterFailHandler(func(message string, _ ...int) { panic(message) }) }

func canPack(name string) bool {
	return !strings.HasSuffix(name, "/") && tar.NewWriter(io.Discard).WriteHeader(&tar.Header{Name: name, Size: 1}) == nil
}

// FuzzSignedBundle checks that no file can be added, changed or removed so that a
// signed bundle is still accepted and says something else.
func FuzzSignedBundle(f *testing.F) {
	panicOnFailure()
	private, public := newKey()
	signers, signed := opa.Signers{Keys: []crypto.PublicKey{public}}, fuzzedBundle.signed(private, "ES256")
	want := must(opa.ReadBundle("b", signed.packed(), signers))
	for name, text := range signed {
		f.Add(name, text)
		f.Add("./"+name, text+"\n---\nclosed: []")
	}
	f.Fuzz(func(t *testing.T, name, text string) {
		if !canPack(name) {
			return
		}
		if got, err := opa.ReadBundle("b", signed.with(name, text).packed(), signers); err == nil && !reflect.DeepEqual(got, want) {
			t.Fatalf("the signature still holds for %+v", got)
		}
	})
}

// FuzzBundle checks that where OPA too takes an archive, it finds the same data and revision.
func FuzzBundle(f *testing.F) {
	panicOnFailure()
	for name, text := range fuzzedBundle {
		f.Add(must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(files{name: text}.packed()))))), name, text)
	}
	f.Fuzz(func(t *testing.T, tarred []byte, name, text string) {
		var zipped bytes.Buffer
		zipper := must(gzip.NewWriterLevel(&zipped, gzip.NoCompression))
		must(zipper.Write(tarred))
		must(0, zipper.Close())
		archives := [][]byte{tarred, zipped.Bytes()}
		if canPack(name) {
			archives = append(archives, fuzzedBundle.with(name, text).packed())
		}
		for _, archive := range archives {
			got, err := opa.ReadBundle("b", archive, opa.Signers{})
			if err != nil || opa.NewSources().AddBundle(got) != nil || hidesFiles(archive) {
				continue
			}
			if want, err := bundle.NewReader(bytes.NewReader(archive)).WithSkipBundleVerification(true).Read(); err == nil &&
				(got.Revision != want.Manifest.Revision || !reflect.DeepEqual(got.Data, want.Data)) {
				t.Fatalf("got %q with %v, and OPA %q with %v", got.Revision, got.Data, want.Manifest.Revision, want.Data)
			}
		}
	})
}

// hidesFiles reports whether an archive has a hidden file or folder, which keyway passes over on purpose.
func hidesFiles(archive []byte) bool {
	for entries := tar.NewReader(must(gzip.NewReader(bytes.NewReader(archive)))); ; {
		header, _ := entries.Next()
		if header == nil {
			return false
		} else if header.Name != ".manifest" && strings.Contains("/"+header.Name, "/.") {
			return true
		}
	}
}
