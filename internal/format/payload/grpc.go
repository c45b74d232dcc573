package payload

import (
	"errors"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/format/grpcbody"
)

// IsGRPC reports whether the service may read the body as a gRPC message. The path
// counts too, since not every gRPC server looks at the Content-Type.
func IsGRPC(request *extauthz.Request, descriptors *grpcbody.Descriptors) bool {
	path, _, _ := strings.Cut(request.Path, "?")
	return grpcbody.IsGRPC(request.Header("content-type")) || descriptors.HasMethod(path)
}

// DecodeGRPC returns a request's one message. Its errors are like those of Check.
func DecodeGRPC(request *extauthz.Request, descriptors *grpcbody.Descriptors) (grpcbody.Message, error) {
	if err := Check(request); err != nil {
		return grpcbody.Message{}, err
	} else if descriptors != nil && request.BodyIsText() {
		return grpcbody.Message{}, errors.New("the proxy sent its gRPC message as text, which changes some bytes; set pack_as_bytes in with_request_body")
	}
	return descriptors.Decode(grpcbody.Call{
		Path: request.Path, ContentType: request.Header("content-type"), Encoding: request.Header("grpc-encoding"), Body: request.Body,
	})
}
