package console_test

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/server/console"
)

var _ = It("keeps the local console's cookie from other servers on loopback", func() {
	var served []string
	guarded, address := console.WithSecret("127.0.0.1:8900", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { served = append(served, r.URL.Path) }))
	jar, first := devca.Must(cookiejar.New(nil)), devca.Must(url.Parse(address))
	visit := func(at *url.URL) *http.Response {
		request, answer := httptest.NewRequest(http.MethodGet, at.String(), nil), httptest.NewRecorder()
		request.Header.Set("Sec-Fetch-Mode", "navigate")
		for _, cookie := range jar.Cookies(at) {
			request.AddCookie(cookie)
		}
		guarded.ServeHTTP(answer, request)
		jar.SetCookies(at, answer.Result().Cookies())
		return answer.Result()
	}
	page := devca.Must(first.Parse(visit(first).Header.Get("Location")))
	Expect(page.RawQuery).To(BeEmpty())
	visit(page)
	visit(devca.Must(page.Parse("explain")))
	Expect(served).To(Equal([]string{console.Path, console.Path + "explain"}))

	Expect(jar.Cookies(devca.Must(url.Parse("http://127.0.0.1:3000" + console.Path)))).To(BeEmpty())
	guess := visit(devca.Must(page.Parse(console.Path)))
	Expect(guess).To(HaveHTTPStatus(http.StatusUnauthorized))
	Expect(guess.Header).NotTo(HaveKey("Location"))
})

var _ = Describe("the local console", func() {
	guarded, address := console.WithSecret("127.0.0.1:8900", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "served ", r.URL.RequestURI()) }))
	page, query, _ := strings.Cut(address, "?")
	visit := func(at string, header http.Header) *httptest.ResponseRecorder {
		request, answer := httptest.NewRequest(http.MethodGet, at, nil), httptest.NewRecorder()
		maps.Copy(request.Header, header)
		guarded.ServeHTTP(answer, request)
		return answer
	}

	It("refuses a wrong secret, in the address or in the cookie", func() {
		Expect(visit(address+"x", nil)).To(HaveHTTPStatus(http.StatusUnauthorized))
		Expect(visit(page, http.Header{"Cookie": {"keyway-console=guess"}})).To(HaveHTTPStatus(http.StatusUnauthorized))
	})

	It("refuses the right one under another name of its host", func() {
		Expect(visit(strings.Replace(address, "127.0.0.1", "site.example", 1), nil)).To(HaveHTTPStatus(http.StatusForbidden))
	})

	It("redirects only a browser that opens a page, and shows the secret to no page", func() {
		navigating := http.Header{"Sec-Fetch-Mode": {"navigate"}}
		Expect(visit(address, navigating).Header()).To(HaveKey("Location"))
		Expect(visit(address, nil)).To(HaveHTTPBody("served " + console.Path))
		Expect(visit("http://127.0.0.1:8900//site.example/?"+query, navigating).Header()).NotTo(HaveKey("Location"))
	})
})
