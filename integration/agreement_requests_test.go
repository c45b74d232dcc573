//go:build neighbours

package integration_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// wireRequest is sent exactly as written, which no HTTP client would do.
type wireRequest struct {
	Method, Host, Path, Query string
	Type, Body                string
	Headers                   []string
	// Streamed sends no length. Pause waits, at Envoy's limit on the body, until keyway has been asked.
	Streamed, Pause, HTTP2 bool
}

const (
	asJSON = "application/json"
	asForm = "application/x-www-form-urlencoded"
)

func plainRequest(line, contentType, body string) wireRequest {
	method, target, _ := strings.Cut(line, " ")
	path, query, _ := strings.Cut(target, "?")
	return wireRequest{Method: method, Host: "shop.test", Path: path, Query: query, Type: contentType, Body: body}
}

var (
	allowedRequests = []wireRequest{
		plainRequest("GET /files/a/b", "", ""), plainRequest("GET /users/blake", "", ""), plainRequest("GET /users/alex/keys", "", ""),
		plainRequest("GET /p/shop/orders", "", ""), plainRequest("GET /p/shop/notes/a", "", ""),
		plainRequest("POST /jobs/blake", "", ""), plainRequest("POST /jobs/alex:cancel", "", ""), plainRequest("GET /static/a.css", "", ""), plainRequest("GET /home/of-alex", "", ""),
		plainRequest("GET /p/shop/notes/a;jsessionid=A1", "", ""),
		plainRequest("GET /search?owner=alex", "", ""), plainRequest("GET /reports?level=open", "", ""),
		plainRequest("POST /things", asJSON, `{"owner":"alex"}`), plainRequest("POST /orders", asJSON, `{"total":1,"items":[{"price":1}]}`),
		plainRequest("POST /accounts", asJSON, `{"name":"a"}`), plainRequest("POST /accounts", asForm, `name=a`), plainRequest("DELETE /accounts", asJSON, `{"name":"a"}`),
	}
	forbiddenRequests = []wireRequest{
		plainRequest("GET /admin", "", ""), plainRequest("GET /files", "", ""), plainRequest("GET /files/secret", "", ""),
		plainRequest("DELETE /users/blake", "", ""), plainRequest("GET /users/blake/keys", "", ""),
		plainRequest("GET /p/bank/orders", "", ""), plainRequest("GET /p/bank/notes/notes/a", "", ""),
		plainRequest("POST /jobs/blake:cancel", "", ""), plainRequest("GET /static/a.map.css", "", ""), plainRequest("GET /static/a.key", "", ""), plainRequest("GET /home/of-blake", "", ""),
		plainRequest("GET /search?owner=root", "", ""), plainRequest("GET /reports?level=secret", "", ""),
		plainRequest("POST /things", asJSON, `{"owner":"root"}`), plainRequest("POST /orders", asJSON, `{"total":900}`),
		plainRequest("POST /orders", asJSON, `{"total":1,"items":[{"price":900}]}`),
		plainRequest("POST /accounts", asJSON, `{"admin":true}`), plainRequest("POST /accounts", asForm, `admin=1`), plainRequest("DELETE /accounts", asJSON, `{"admin":true}`),
	}
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// replaceOne replaces one occurrence of old, chosen at random.
func replaceOne(random *rand.Rand, text, old, replacement string) string {
	parts := strings.Split(text, old)
	if len(parts) == 1 {
		return text
	}
	at := 1 + random.IntN(len(parts)-1)
	return strings.Join(parts[:at], old) + replacement + strings.Join(parts[at:], old)
}

// respelt disguises a request in one to three ways.
func respelt(random *rand.Rand) wireRequest {
	r := pick(random, slices.Concat(forbiddenRequests, forbiddenRequests, allowedRequests)...)
	ways := []func(*rand.Rand, *wireRequest){respellPath, respellPath, respellEnvelope}
	if r.Query != "" {
		ways = append(ways, slices.Repeat([]func(*rand.Rand, *wireRequest){func(random *rand.Rand, r *wireRequest) { r.Query = respellPairs(random, r.Query) }}, 4)...)
	}
	if r.Body != "" {
		ways = append(ways, respellBody, respellBody, respellBody, respellFraming, respellFraming)
	}
	for range pick(random, 1, 1, 2, 3) {
		pick(random, ways...)(random, &r)
	}
	r.HTTP2 = random.IntN(3) == 0
	return r
}

func respellPath(random *rand.Rand, r *wireRequest) {
	letter := string(r.Path[random.IntN(len(r.Path))])
	r.Path = pick(random,
		r.Path+pick(random, "/", "/", "//", "%2F", "%2f%2F", "/.", "/%2e", ";a", "%20", "%00", ".", "#a", "/a/.."),
		"/"+replaceOne(random, r.Path, "/", pick(random, "%2F", "%2F", "%2f%2F", "/%2F", "//", "/./", "/a/../", "/a/%2e%2e/", `\`, "%5C", ";/", "%252F"))[1:],
		"/"+replaceOne(random, r.Path[1:], "/", "%2F"),
		r.Path+pick(random, ";jsessionid=A1", ";jsessionid=A1", ";jsessionid=a.css", ";jsessionid=a:cancel", "%3Bjsessionid=A1", "/;jsessionid=A1", ";.css", "%3F.css"),
		strings.NewReplacer(pick(random, []string{":", "%3A"}, []string{".m", "%2Em"}, []string{"f-", "f%2D"}, []string{"a.", "."}, []string{"blake", ""})...).Replace(r.Path),
		pick(random, "/%2F", "/files/../", "/files/..%2F", "/files/..;/", "//a/")+r.Path[1:],
		replaceOne(random, r.Path, letter, strings.ToUpper(letter)),
		"/"+replaceOne(random, r.Path[1:], letter, fmt.Sprintf("%%%02x", letter[0])),
	)
}

func respellEnvelope(random *rand.Rand, r *wireRequest) {
	switch random.IntN(5) {
	case 0, 1:
		r.Host = pick(random, "docs.test.", "docs.test:1", "docs.test:", "docs.test.:1", "docs.test..", "[docs.test]", "DOCS.test", "docs.test:1:2", "shop.test:8443", "a@docs.test")
	case 2:
		r.Headers = append(r.Headers, "x-http-method-override: "+pick(random, r.Method, strings.ToLower(r.Method)))
		r.Method = pick(random, "GET", "POST", "PUT")
	case 3:
		r.Method = pick(random, "HEAD", "OPTIONS", "PUT", strings.ToLower(r.Method))
	case 4:
		r.Headers = append(r.Headers, "connection: upgrade", "upgrade: "+pick(random, "h2c", "websocket"))
	}
}

func respellPairs(random *rand.Rand, pairs string) string {
	key, value, _ := strings.Cut(pairs, "=")
	other := pick(random, key, key, strings.ToUpper(key), key+"[]", key+"%5B0%5D", "["+key+"]", "%5B"+key+"%5D", fmt.Sprintf("%%%02x", key[0])+key[1:], key+"%00")
	return pick(random, other+"="+value, key+"=a&"+other+"="+value, other+"="+value+"&"+key+"=a", "a=1;"+pairs, pairs+";a=1", pairs+"#a", pairs+"&a=%zz", "?"+pairs)
}

func respellBody(random *rand.Rand, r *wireRequest) {
	if r.Type == asForm {
		r.Body = respellPairs(random, r.Body)
		return
	}
	key := pick(random, "total", "price", "items", "owner", "admin")
	for tries := 0; tries < 9 && !strings.Contains(r.Body, `"`+key+`"`); tries++ {
		key = pick(random, "total", "price", "items", "owner", "admin")
	}
	other := pick(random, key, strings.ToUpper(key), strings.ToUpper(key[:1])+key[1:], strings.Replace(key, "s", "ſ", 1), fmt.Sprintf(`\u%04x`, key[0])+key[1:])
	harmless := map[string]string{"total": "1", "price": "1", "items": "[]", "owner": `"alex"`, "admin": "false"}[key]
	r.Body = pick(random,
		strings.Replace(r.Body, `"`+key+`"`, `"`+other+`"`, 1),
		strings.Replace(r.Body, `"`+key+`"`, `"`+key+`":`+harmless+`,"`+other+`"`, 1),
		r.Body+`{"total":1}`, `{"total":1}`+r.Body, "\uFEFF"+r.Body,
	)
}

func respellFraming(random *rand.Rand, r *wireRequest) {
	switch random.IntN(5) {
	case 0:
		r.Type = pick(random, "text/plain", asForm, asJSON, "APPLICATION/JSON", "application/a+json", asJSON+"; charset=utf-16", "text/plain; a="+asJSON, asForm+"; a="+asJSON, asJSON+", text/plain")
	case 1:
		var packed bytes.Buffer
		writer := gzip.NewWriter(&packed)
		_, _ = io.WriteString(writer, r.Body)
		_ = writer.Close()
		r.Body, r.Headers = packed.String(), append(r.Headers, "content-encoding: gzip")
	case 2:
		r.Streamed, r.Headers = true, append(r.Headers, "x-envoy-auth-partial-body: false")
	default:
		// All that matters comes after what Envoy buffers.
		r.Body = pick(random, "name="+strings.Repeat("a", agreementBodyLimit-6)+"&", strings.Repeat(" ", agreementBodyLimit)) + r.Body
		r.Streamed, r.Pause = random.IntN(2) == 0, true
	}
}

func (r wireRequest) target() string { return strings.TrimSuffix(r.Path+"?"+r.Query, "?") }

func (r wireRequest) headerLines() []string {
	lines := slices.Clone(r.Headers)
	// Envoy holds back the body of a WebSocket request until a backend agrees to it.
	if r.HTTP2 || r.Body != "" && slices.Contains(lines, "upgrade: websocket") {
		lines = slices.DeleteFunc(lines, func(line string) bool { return strings.Contains(line, "upgrade") })
	}
	if r.Type != "" {
		lines = append(lines, "content-type: "+r.Type)
	}
	if r.Streamed {
		return append(lines, "transfer-encoding: chunked")
	} else if r.Body != "" || r.Method == "POST" || r.Method == "PUT" {
		return append(lines, "content-length: "+strconv.Itoa(len(r.Body)))
	}
	return lines
}

// wireAnswer has the status 0 if Envoy dropped the request.
type wireAnswer struct {
	status int
	// understood is the backend's report, and reason keyway's.
	understood, reason string
}

// send calls asked during a pause, until it is true or the answer is there.
func (r wireRequest) send(lab *harness.Lab, address string, as *devca.KeyPair, asked func() bool, more ...string) wireAnswer {
	settings := lab.TLS(as)
	settings.NextProtos = []string{map[bool]string{false: "http/1.1", true: "h2"}[r.HTTP2]}
	connection := devca.Must(tls.Dial("tcp", address, settings))
	defer connection.Close()
	lab.Must(connection.SetDeadline(time.Now().Add(harness.Patience)))
	open := r.openHTTP1
	if r.HTTP2 {
		open = r.openHTTP2
	}
	write, read := open(connection, append(r.headerLines(), more...))
	answered := make(chan wireAnswer, 1)
	go func() { answered <- read() }()
	body := r.Body
	if r.Pause && len(body) > agreementBodyLimit {
		write(body[:agreementBodyLimit], false)
		body = body[agreementBodyLimit:]
		lab.Await("keyway to be asked", func() bool { return len(answered) > 0 || asked() })
	}
	if body != "" {
		write(body, true)
	}
	return <-answered
}

func (r wireRequest) openHTTP1(connection io.ReadWriter, lines []string) (func(string, bool), func() wireAnswer) {
	fmt.Fprintf(connection, "%s %s HTTP/1.1\r\nhost: %s\r\n%s\r\n\r\n", r.Method, r.target(), r.Host, strings.Join(lines, "\r\n"))
	write := func(text string, last bool) {
		if r.Streamed {
			text = fmt.Sprintf("%x\r\n%s\r\n", len(text), text) + map[bool]string{true: "0\r\n\r\n"}[last]
		}
		_, _ = io.WriteString(connection, text)
	}
	return write, func() wireAnswer {
		response, err := http.ReadResponse(bufio.NewReader(connection), nil) //nolint:bodyclose // The connection is closed.
		if err != nil {
			return wireAnswer{}
		}
		return wireAnswer{response.StatusCode, response.Header.Get("X-Understood"), response.Header.Get("X-Reason")}
	}
}

func (r wireRequest) openHTTP2(connection io.ReadWriter, lines []string) (func(string, bool), func() wireAnswer) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, line := range append([]string{":method: " + r.Method, ":scheme: https", ":authority: " + r.Host, ":path: " + r.target()}, lines...) {
		if name, value, _ := strings.Cut(line, ": "); name != "transfer-encoding" {
			_ = encoder.WriteField(hpack.HeaderField{Name: name, Value: value})
		}
	}
	_, _ = io.WriteString(connection, http2.ClientPreface)
	framer := http2.NewFramer(connection, connection)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	_ = framer.WriteSettings()
	_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: r.Body == ""})
	return func(text string, last bool) { _ = framer.WriteData(1, last, []byte(text)) }, func() wireAnswer {
		for {
			frame, err := framer.ReadFrame()
			if err != nil || frame.Header().Type == http2.FrameRSTStream || frame.Header().Type == http2.FrameGoAway {
				return wireAnswer{}
			}
			if headers, isAnswer := frame.(*http2.MetaHeadersFrame); isAnswer {
				fields := map[string]string{}
				for _, field := range headers.Fields {
					fields[field.Name] = field.Value
				}
				return wireAnswer{devca.Must(strconv.Atoi(fields[":status"])), fields["x-understood"], fields["x-reason"]}
			}
		}
	}
}
