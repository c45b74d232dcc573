package server

import "net/http"

// apiEndpoint serves the token endpoint and the Identity API.
func (s *server) apiEndpoint() endpoint {
	return httpEndpoint{newHTTPServer(http.NotFoundHandler(), s.log)}
}
