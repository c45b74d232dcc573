package console

import (
	"crypto/rand"
	"crypto/subtle"
	"net/http"
)

// WithSecret admits to pages only whoever has opened the URL that it returns. The
// host is the listener's address: any other name is refused, since a web site can point its own at loopback.
func WithSecret(host string, pages http.Handler) (guarded http.Handler, url string) {
	// Browsers send a cookie to every port of its host, so its path is one that no other server can guess.
	secret, prefix := rand.Text(), "/"+rand.Text()
	cookie := &http.Cookie{Name: "keyway-console", Value: secret, Path: prefix + "/", HttpOnly: true, SameSite: http.SameSiteLaxMode}
	isSecret := func(text string) bool { return subtle.ConstantTimeCompare([]byte(text), []byte(secret)) == 1 }
	pages = http.StripPrefix(prefix, pages)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		query := r.URL.Query()
		sent, err := r.Cookie(cookie.Name)
		switch {
		case r.Host != host:
			Refuse(w, http.StatusForbidden, "The console answers only at the address that `keyway console` printed. Open that one.")
			return
		case isSecret(query.Get("secret")):
			http.SetCookie(w, cookie)
		case err != nil || !isSecret(sent.Value):
			Refuse(w, http.StatusUnauthorized, "Open the whole address that `keyway console` printed, with its secret. Each start makes a new one.")
			return
		}
		if query.Has("secret") {
			// Links are made from the query, and people copy what the address bar shows.
			query.Del("secret")
			r = r.Clone(r.Context())
			r.URL.RawQuery = query.Encode()
			if _, isPage := PageName(r.URL.Path, prefix); isPage && r.Header.Get("Sec-Fetch-Mode") == "navigate" {
				Redirect(w, r.URL.RequestURI())
				return
			}
		}
		pages.ServeHTTP(w, r)
	}), "http://" + host + prefix + Path + "?secret=" + secret
}
