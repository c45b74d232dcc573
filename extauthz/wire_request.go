package extauthz

import (
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
)

// A check is decoded by hand because the generated code spends as long on it
// as gRPC spends on the whole call. The numbers are those of Envoy's
// attribute_context.proto, and a fuzz test holds the two decoders equal.
const (
	checkAttributes = 1

	attributesSource            = 1
	attributesDestination       = 2
	attributesRequest           = 4
	attributesContextExtensions = 10
	attributesMetadataContext   = 11

	peerAddress     = 1
	peerPrincipal   = 4
	peerCertificate = 5

	addressSocket = 1
	socketIP      = 2

	requestHTTP = 2

	httpMethod    = 2
	httpHeaders   = 3
	httpPath      = 4
	httpHost      = 5
	httpBody      = 11
	httpRawBody   = 12
	httpHeaderMap = 13

	entryKey      = 1
	entryValue    = 2
	entryRawValue = 3
)

// maxHeaders is ten times what Envoy accepts by default.
const maxHeaders = 1000

// requestDecoder fills a Request with slices of its wire form.
type requestDecoder struct {
	*Request
	isHTTP, malformed bool
}

// next cuts the next length-delimited field off a message, passing over fields
// of other types, none of which we read. It returns 0 at the end.
func (d *requestDecoder) next(message *string) (number uint64, value string) {
	for *message != "" && !d.malformed {
		tag := d.varint(message)
		var size uint64
		switch protowire.Type(tag & 7) {
		case protowire.VarintType:
			d.varint(message)
		case protowire.BytesType:
			size = d.varint(message)
		case protowire.Fixed32Type:
			size = 4
		case protowire.Fixed64Type:
			size = 8
		default:
			d.malformed = true
		}
		if d.malformed || size > uint64(len(*message)) || tag>>3 == 0 {
			d.malformed = true
			break
		}
		value, *message = (*message)[:size], (*message)[size:]
		if protowire.Type(tag&7) == protowire.BytesType {
			return tag >> 3, value
		}
	}
	return 0, ""
}

func (d *requestDecoder) varint(message *string) (value uint64) {
	for i := range min(len(*message), 10) {
		b := (*message)[i]
		value |= uint64(b&0x7f) << (7 * i)
		if b < 0x80 {
			*message = (*message)[i+1:]
			return value
		}
	}
	d.malformed = true
	return 0
}

// each calls visit with every length-delimited field of a message.
func (d *requestDecoder) each(message string, visit func(number uint64, value string)) {
	for number, value := d.next(&message); number != 0; number, value = d.next(&message) {
		visit(number, value)
	}
}

// only calls visit with every occurrence of one field.
func (d *requestDecoder) only(message string, wanted uint64, visit func(value string)) {
	for number, value := d.next(&message); number != 0; number, value = d.next(&message) {
		if number == wanted {
			visit(value)
		}
	}
}

func (d *requestDecoder) decode() {
	d.only(d.wire, checkAttributes, func(attributes string) { d.each(attributes, d.attribute) })
}

func (d *requestDecoder) attribute(number uint64, value string) {
	switch number {
	case attributesSource:
		d.only(value, peerPrincipal, func(principal string) { d.SourcePrincipal = principal })
		d.only(value, peerCertificate, func(certificate string) { d.SourceCertificate = certificate })
		d.only(value, peerAddress, func(address string) {
			d.only(address, addressSocket, func(socket string) { d.only(socket, socketIP, func(ip string) { d.SourceAddress = ip }) })
		})
	case attributesDestination:
		d.only(value, peerPrincipal, func(principal string) { d.DestinationPrincipal = principal })
	case attributesRequest:
		d.only(value, requestHTTP, func(http string) {
			d.isHTTP = true
			d.each(http, d.httpField)
		})
	case attributesContextExtensions:
		if d.ContextExtensions == nil {
			d.ContextExtensions = map[string]string{}
		}
		key, text := d.entry(value, false)
		d.ContextExtensions[key] = text
	case attributesMetadataContext:
		d.hasMetadata = d.hasMetadata || value != ""
	}
}

func (d *requestDecoder) httpField(number uint64, value string) {
	switch number {
	case httpMethod:
		d.Method = value
	case httpPath:
		d.Path = value
	case httpHost:
		d.Host = value
	case httpBody, httpRawBody:
		if value != "" {
			d.Body = []byte(value)
		}
	case httpHeaders:
		d.addHeader(d.entry(value, false))
	case httpHeaderMap:
		d.only(value, 1, func(header string) { d.addHeader(d.entry(header, true)) })
	}
}

// entry reads an entry of a map, or with raw a HeaderValue, which adds a third field.
func (d *requestDecoder) entry(message string, raw bool) (key, text string) {
	for number, value := d.next(&message); number != 0; number, value = d.next(&message) {
		switch {
		case number == entryKey:
			key = value
		case number == entryValue, number == entryRawValue && raw && value != "":
			text = value
		}
	}
	return key, text
}

func (d *requestDecoder) addHeader(name, value string) {
	d.malformed = d.malformed || len(d.Headers) == maxHeaders
	d.Headers = append(d.Headers, Header{strings.ToLower(name), value})
}
