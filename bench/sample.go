package main

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	mathrand "math/rand/v2"
	"slices"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// sample is one request with its right answer.
type sample struct {
	caller  int
	request harness.Request
	allowed bool
	// wire is the encoded check; idAt are the places of idMark in it.
	wire []byte
	idAt []int
	// stranger, if set, makes the certificate new in each check.
	stranger *stranger
}

// samples draws requests over the given routes. With tokens, one for each caller, they carry those.
func (w *workload) samples(routes int, tokens []string) []sample {
	random := mathrand.New(mathrand.NewPCG(1, 2))
	samples := make([]sample, sampleCount)
	for i := range samples {
		s := &samples[i]
		s.caller, s.allowed = random.IntN(callers), random.Float64() >= deniedShare
		isMember, project, method := s.caller%2 == 0, projectOf(s.caller), "GET"
		switch {
		case s.allowed && isMember && random.IntN(2) == 0, !s.allowed && !isMember:
			method = "PUT"
		case !s.allowed:
			project = (project + 1) % (callers / usersEach)
		}
		s.request = harness.Request{
			As: w.certificates[s.caller], Method: method, Host: workloadHost,
			Path:    fmt.Sprintf("/v1/%s/kind%d/%s", projectID(project), random.IntN(routes/2), idMark),
			Headers: append([]string{"X-Project-Id: " + projectID(projectOf(s.caller))}, w.headers...),
		}
		if tokens != nil {
			s.request.Headers[0] = "Authorization: Bearer " + tokens[s.caller]
		}
		s.prepare()
	}
	return samples
}

func (s *sample) prepare() {
	var err error
	s.wire, err = proto.Marshal(asEnvoySends(s.request))
	exitOn(err)
	s.idAt = nil
	for at := 0; bytes.Contains(s.wire[at:], []byte(idMark)); at += len(idMark) {
		at += bytes.Index(s.wire[at:], []byte(idMark))
		s.idAt = append(s.idAt, at)
	}
}

// asEnvoySends adds the fields that Envoy fills in for every check.
func asEnvoySends(request harness.Request) *authv3.CheckRequest {
	address := func(port uint32) *corev3.Address {
		return &corev3.Address{Address: &corev3.Address_SocketAddress{SocketAddress: &corev3.SocketAddress{
			Address: "127.0.0.1", PortSpecifier: &corev3.SocketAddress_PortValue{PortValue: port},
		}}}
	}
	check := request.CheckRequest()
	attributes := check.GetAttributes()
	attributes.Source = &authv3.AttributeContext_Peer{Address: address(51234), Principal: request.As.Cert.Subject.String()}
	attributes.Destination = &authv3.AttributeContext_Peer{Address: address(8443), Principal: "localhost"}
	attributes.MetadataContext, attributes.RouteMetadataContext = &corev3.Metadata{}, &corev3.Metadata{}
	attributes.Request.Time, attributes.Request.Http.Id = timestamppb.Now(), "12345678901234567890"
	for name, value := range map[string]string{
		":scheme": "https", "x-forwarded-proto": "https", "x-request-id": "0b7c1f0e-5d0a-4c39-" + idMark,
	} {
		attributes.Request.Http.Headers[name] = value
	}
	return check
}

func resourceID(n uint64) []byte { return hex.AppendEncode(nil, binary.BigEndian.AppendUint64(nil, n)) }

// encode returns the sample as the nth check, with a resource id of its own.
func (s *sample) encode(n uint64) []byte {
	wire, id := bytes.Clone(s.wire), resourceID(n)
	for _, at := range s.idAt {
		copy(wire[at:], id)
	}
	if s.stranger != nil {
		s.stranger.write(wire, id)
	}
	return wire
}

// stranger says where a check's certificate is changed. Only its signature
// differs, which no server without the CA looks at.
type stranger struct {
	der                   []byte
	derAt, textAt, hashAt int
}

// signatureMark is the part of a certificate's PEM that a resource id replaces.
const signatureMark = "MarkMarkMarkMark"

// asStrangers returns the samples with a certificate never seen before in every check.
func asStrangers(samples []sample) []sample {
	const lineBytes, markBytes = 48, len(signatureMark) / 4 * 3
	samples = slices.Clone(samples)
	for i := range samples {
		s := &samples[i]
		der := bytes.Clone(s.request.As.Cert.Raw)
		at := (len(der) - markBytes) / lineBytes * lineBytes
		_, err := base64.StdEncoding.Decode(der[at:], []byte(signatureMark))
		exitOn(err)
		s.request.As = &devca.KeyPair{Cert: &x509.Certificate{Raw: der, Subject: s.request.As.Cert.Subject}}
		s.prepare()
		s.stranger = &stranger{der, at, bytes.Index(s.wire, []byte(signatureMark)), bytes.Index(s.wire, fmt.Appendf(nil, "%x", sha256.Sum256(der)))}
	}
	return samples
}

func (s *stranger) write(wire, id []byte) {
	der := bytes.Clone(s.der)
	_, err := base64.StdEncoding.Decode(der[s.derAt:], id)
	exitOn(err)
	hash := sha256.Sum256(der)
	copy(wire[s.textAt:], id)
	hex.Encode(wire[s.hashAt:], hash[:])
}
