package extauthz

import (
	"cmp"
	"encoding/binary"
	"net/http"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// A response is a row of encoded fragments, which protobuf merges. Those of
// every check are encoded by hand, with the numbers of
// Envoy's external_auth.proto; the rare ones use the generated code.
const (
	responseStatus   = 1
	responseOK       = 3
	responseMetadata = 4

	okHeaders = 2
	okRemove  = 5

	optionHeader = 1
	valueString  = 3
)

// overwrite ends a HeaderValueOption with append=false and
// OVERWRITE_IF_EXISTS_OR_ADD. Envoy versions differ in which they read.
var overwrite = marshal(&corev3.HeaderValueOption{
	Append:       wrapperspb.Bool(false), //nolint:staticcheck // The only one that released Envoys read.
	AppendAction: corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD,
})

// appendResponse encodes the answer to a request.
func appendResponse(out []byte, d *Decision, request *Request) []byte {
	if d.Edits != nil && d.Edits.Metadata != nil {
		out = append(out, encodePolicyMetadata(d)...)
	}
	var values identityValues
	identity := d.identity()
	identity.unpack(&values)
	if d.Allowed {
		out = appendAllow(out, identity, &values, d.editedIdentity())
		if removals := d.removals(request); removals != nil || d.Edits != nil || d.ResponseHeaders != nil {
			out = append(out, encodeEdits(*d, request, removals)...)
		}
	} else if usual := usualDenials[d.Status]; usual != nil && d.Edits == nil && d.ResponseHeaders == nil && d.Message == "" && d.Challenge == "" {
		out = append(out, usual...)
	} else {
		out = append(out, encodeDenial(d)...)
	}
	shadow := ""
	if d.Shadow {
		shadow = "true"
	}
	if d.Identity == nil {
		values[userIDValue] = d.UserID
	}
	return appendMetadata(out,
		Header{"user_id", values[userIDValue]}, Header{"user_name", values[userNameValue]},
		Header{"project_id", values[projectIDValue]}, Header{"domain_id", values[domainIDValue]}, Header{"system_scope", values[systemValue]},
		Header{"roles", values[rolesValue]}, Header{"method", values[methodValue]}, Header{"reason", d.Reason}, Header{"shadow", shadow},
	)
}

var usualDenials = func() map[int][]byte {
	denials := map[int][]byte{}
	for status := range messages {
		denials[status] = encodeDenial(&Decision{Status: status})
	}
	return denials
}()

var grpcCodes = map[int]codes.Code{
	http.StatusBadRequest:         codes.InvalidArgument,
	http.StatusUnauthorized:       codes.Unauthenticated,
	http.StatusServiceUnavailable: codes.Unavailable,
}

func encodeDenial(d *Decision) []byte {
	// The code alone makes Envoy deny, so it is never left at zero.
	code := cmp.Or(grpcCodes[d.status()], codes.PermissionDenied)
	return marshal(&authv3.CheckResponse{
		Status: &status.Status{Code: int32(code)}, // Codes are small.
		HttpResponse: &authv3.CheckResponse_DeniedResponse{DeniedResponse: &authv3.DeniedHttpResponse{
			Status:  &typev3.HttpStatus{Code: typev3.StatusCode(d.status())}, // decide checked it.
			Headers: headerOptions(d.Headers(), false),
			Body:    d.body(),
		}},
	})
}

func encodeEdits(d Decision, request *Request, removals []string) []byte {
	d.Edits = d.Edits.withQueryInPath(request.Path)
	ok := &authv3.OkHttpResponse{Headers: headerOptions(d.editedHeaders(), true), HeadersToRemove: removals}
	if edits := d.Edits; edits != nil {
		ok.ResponseHeadersToAdd = headerOptions(edits.ResponseHeaders, false)
		ok.QueryParametersToRemove = edits.RemoveQuery
		for _, parameter := range edits.SetQuery {
			ok.QueryParametersToSet = append(ok.QueryParametersToSet, &corev3.QueryParameter{Key: parameter.Name, Value: parameter.Value})
		}
	}
	for i, option := range headerOptions(d.ResponseHeaders, false) {
		if d.ResponseHeaders[i].replaces() {
			option.AppendAction = corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD
		}
		ok.ResponseHeadersToAdd = append(ok.ResponseHeadersToAdd, option)
	}
	return marshal(&authv3.CheckResponse{HttpResponse: &authv3.CheckResponse_OkResponse{OkResponse: ok}})
}

// headerOptions converts headers. Upstream, the first value of a name replaces
// the client's and later ones are appended; elsewhere Envoy keeps repeats.
func headerOptions(headers []Header, upstream bool) []*corev3.HeaderValueOption {
	options := make([]*corev3.HeaderValueOption, len(headers))
	for i, header := range headers {
		options[i] = &corev3.HeaderValueOption{Header: &corev3.HeaderValue{Key: header.Name, Value: header.Value}}
		if !upstream {
			continue
		}
		repeat := hasHeader(headers[:i], header.Name)
		options[i].Append = wrapperspb.Bool(repeat) //nolint:staticcheck // As in overwrite.
		if !repeat {
			options[i].AppendAction = corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD
		}
	}
	return options
}

func encodePolicyMetadata(d *Decision) []byte {
	fields := map[string]*structpb.Value{}
	for key, value := range d.Edits.Metadata.GetFields() {
		if !d.dropsMetadata(key) {
			fields[key] = value
		}
	}
	return marshal(&authv3.CheckResponse{DynamicMetadata: &structpb.Struct{Fields: fields}})
}

// marshal can fail only on invalid UTF-8, which decide and NewIdentityHeaders
// refuse. Should it all the same, the result denies: no bytes would allow.
func marshal(message proto.Message) []byte {
	encoded, err := proto.Marshal(message)
	if err != nil {
		return []byte{responseStatus<<3 | byte(protowire.BytesType), 2, 1 << 3, byte(codes.Internal)}
	}
	return encoded
}

// appendAllow leaves out of the removals what is in edited.
func appendAllow(out []byte, h *IdentityHeaders, values *identityValues, edited []Header) []byte {
	out = append(appendHead(out, responseStatus, 0), openField(responseOK)...)
	start := len(out)
	h.each(values, func(header Header) {
		out = appendHead(appendHead(out, okHeaders, optionSize(header)), optionHeader, pairSize(header))
		out = append(appendText(appendText(out, entryKey, header.Name), entryValue, header.Value), overwrite...)
	}, func(name string) {
		if !hasHeader(edited, name) {
			out = appendText(out, okRemove, name)
		}
	})
	return closeField(out, start)
}

// appendMetadata encodes the fields that have a value as dynamic metadata.
func appendMetadata(out []byte, fields ...Header) []byte {
	out = append(out, openField(responseMetadata)...)
	start := len(out)
	for _, field := range fields {
		if value := fieldSize(len(field.Value)); field.Value != "" {
			out = appendText(appendHead(out, 1, fieldSize(len(field.Name))+fieldSize(value)), entryKey, field.Name)
			out = appendText(appendHead(out, entryValue, value), valueString, field.Value)
		}
	}
	return closeField(out, start)
}

// openField is the head of a field whose size is not known yet. It has room for
// 28 bits, since a varint may be longer than it need be.
func openField(number byte) []byte { return []byte{number<<3 | byte(protowire.BytesType), 0, 0, 0, 0} }

// closeField fills in the size of the field whose content began at start.
func closeField(out []byte, start int) []byte {
	size := len(out) - start
	copy(out[start-4:], []byte{byte(size) | 0x80, byte(size>>7) | 0x80, byte(size>>14) | 0x80, byte(size >> 21)})
	return out
}

func pairSize(header Header) int   { return fieldSize(len(header.Name)) + fieldSize(len(header.Value)) }
func optionSize(header Header) int { return fieldSize(pairSize(header)) + len(overwrite) }

// fieldSize is the encoded size of a length-delimited field numbered below 16.
func fieldSize(content int) int { return 1 + protowire.SizeBytes(content) }

func appendHead(out []byte, number byte, size int) []byte {
	return binary.AppendUvarint(append(out, number<<3|byte(protowire.BytesType)), uint64(size)) // A size is never negative.
}

func appendText(out []byte, number byte, text string) []byte {
	return append(appendHead(out, number, len(text)), text...)
}
