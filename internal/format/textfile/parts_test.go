package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"go.yaml.in/yaml/v3"
	"pgregory.net/rapid"
)

var divisible = []string{
	"a:\n  - {id: x, name: \"y z\", in: [p, 'q']}\n  - {id: 7, on: null}\nb: true\nc:\n  - {}\n",
	"# top\n---\na:\n- id: x # one\n  mail: o'b@c.d\n  in:\n  - p\n  - spiffe://q/r\n\n- id: Zoë\n  in: [p, q]\nb:\n---\na: []\n",
	"{\n\t\"a\": [\n\t\t{\"id\": \"x\", \"n\": 1},\n\t\t{\"id\":\"\\u00e9\\\"],\"},\n\t\t{\"id\": null}\n\t],\n\t\"b\": false\n}\n",
	"a: [\n  {id: x},  # one, ]\n  {id: 'it''s, ]', r: [{k: [v]}]},\n  {id: y},\n]\n",
	"a:\n  - id: x\n    text: |\n      - no item\n\n  - id: y\n    more: two\n      lines\n  -\n    id: z\n  - {id: w}\n",
}

// spelt is all that Bind reads of a node.
func spelt(node *yaml.Node) string {
	text := fmt.Sprintf("(%d %d %q %v", node.Kind, node.Line, node.Value, isNull(node))
	for _, child := range node.Content {
		text += spelt(child)
	}
	return text + ")"
}

func itemsOf(document *yaml.Node) (items []string) {
	for pair := range slices.Chunk(document.Content, 2) {
		values := pair[1:]
		if pair[1].Kind == yaml.SequenceNode {
			values = pair[1].Content
		}
		for _, value := range values {
			items = append(items, spelt(pair[0])+spelt(value))
		}
	}
	return items
}

// compareReadings reports whether the text can be read in parts, and how that differs from reading it whole.
func compareReadings(raw string, size int) (bool, error) {
	text, err := Decode("f", []byte(raw))
	if again, _ := Decode("f", text); err != nil || !bytes.Equal(again, text) {
		return false, nil //nolint:nilerr // Nothing reads such a file.
	}
	if strings.ContainsAny(raw, "\u0085\u2028\u2029") {
		return false, nil // The library counts these as lines, and editors do not.
	}
	var got, want []string
	if inParts("f", text, size, func(part *yaml.Node, _ int) error { got = append(got, itemsOf(part)...); return nil }) != nil {
		return false, nil //nolint:nilerr // It is then read whole.
	}
	documents, err := Parse("f", text)
	if err != nil && strings.ContainsFunc(raw, func(r rune) bool { return r == '\t' || r == '\\' || r > '~' }) {
		return true, nil // A piece that is JSON may have what YAML refuses.
	}
	for _, document := range documents {
		want = append(want, itemsOf(document)...)
	}
	if err == nil && !slices.Equal(got, want) {
		err = fmt.Errorf("in parts: %s\nwhole:    %s", got, want)
	}
	return true, err
}

var _ = ginkgo.Describe("A file that is read in parts", func() {
	ginkgo.It("may be in any of the usual styles", func() {
		for _, text := range divisible {
			for _, size := range []int{1, 20, 1000} {
				Expect(compareReadings(text, size)).To(BeTrue(), text)
			}
		}
	})

	ginkgo.It("gives the same values and lines as when it is read whole, however it is mangled", func() {
		marks := strings.Split("| |  |\n|\n  |\t|-|- |:|: |,|#| #|'|\"|\\|[|]|{|}|?|&a |*a|!|>|~|<<: |---|...|x|null|é|\u00a0|“|//|%", "|")
		rapid.Check(ginkgo.GinkgoT(), func(t *rapid.T) {
			for range 50 {
				text := rapid.SampledFrom(divisible).Draw(t, "text")
				for range rapid.IntRange(1, 3).Draw(t, "edits") {
					at := int(rapid.Uint64().Draw(t, "at") * 2654435761 % uint64(len(text)))
					text = text[:at] + rapid.SampledFrom(marks).Draw(t, "mark") + text[min(at+rapid.IntRange(0, 2).Draw(t, "cut"), len(text)-1):]
				}
				if _, err := compareReadings(text, rapid.SampledFrom([]int{1, 20, 1000}).Draw(t, "size")); err != nil {
					t.Fatalf("%q: %v", text, err)
				}
			}
		})
	})

	ginkgo.It("ends at the visitor's error", func() {
		refusal := errors.New("no")
		Expect(inParts("f", []byte(divisible[0]), 1, func(*yaml.Node, int) error { return refusal })).To(MatchError(refusal))
	})
})

func FuzzParts(f *testing.F) {
	for _, text := range divisible {
		f.Add(text, uint8(20))
	}
	f.Fuzz(func(t *testing.T, text string, size uint8) {
		if _, err := compareReadings(text, int(size)+1); err != nil {
			t.Fatal(err)
		}
	})
}
