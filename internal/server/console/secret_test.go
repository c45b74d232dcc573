package console_test

import (
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"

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
