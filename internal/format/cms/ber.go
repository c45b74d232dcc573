package cms

import "errors"

// Real messages nest about twelve deep, and have a few hundred elements besides
// the pieces of streamed content.
const (
	maxDepth    = 32
	maxElements = 1 << 17
)

var errTruncated = errors.New("an element is cut short")

// checkStructure makes sure that ber is one element whose parts lie within it
// and are neither many nor deep. The CMS library checks none of this, and
// without it does an amount of work that the input's size does not bound.
func checkStructure(ber []byte) error {
	elements := 0
	rest, err := skipElement(ber, 0, &elements)
	if err == nil && len(rest) > 0 {
		return errors.New("other bytes follow it")
	}
	return err
}

func skipElement(ber []byte, depth int, elements *int) (rest []byte, err error) {
	const constructed, longTag, longLength = 0x20, 0x1f, 0x80
	switch *elements++; {
	case depth > maxDepth || *elements > maxElements:
		return nil, errors.New("it has too many elements, or they nest too deeply")
	case len(ber) < 2:
		return nil, errTruncated
	case ber[0]&longTag == longTag:
		return nil, errors.New("it has a tag that CMS does not use")
	}
	tag, length, rest := ber[0], uint64(ber[1]), ber[2:]
	if length == longLength && tag&constructed != 0 {
		// The length is indefinite: two zero bytes end the parts. Like the library, expect at least one.
		for {
			if rest, err = skipElement(rest, depth+1, elements); err != nil {
				return nil, err
			}
			if len(rest) >= 2 && rest[0] == 0 && rest[1] == 0 {
				return rest[2:], nil
			}
		}
	}
	if length >= longLength {
		size := int(ber[1] - longLength)
		if size == 0 || size > 4 || size > len(rest) {
			return nil, errTruncated
		}
		length = 0
		for _, digit := range rest[:size] {
			length = length<<8 | uint64(digit)
		}
		rest = rest[size:]
	}
	if length > uint64(len(rest)) {
		return nil, errTruncated
	}
	for parts := rest[:length]; tag&constructed != 0 && len(parts) > 0; {
		if parts, err = skipElement(parts, depth+1, elements); err != nil {
			return nil, err
		}
	}
	return rest[length:], nil
}
