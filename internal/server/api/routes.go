package api

import (
	"errors"
	"net/http"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/identity/signed"
	"github.com/keyway/keyway/internal/policy"
)

// Routes lists, as "METHOD PATH", all that the API serves with every area turned on.
func Routes() ([]string, error) {
	rules, err := policy.LoadAPIRules(nil)
	if err != nil {
		return nil, err
	}
	a := &api{Parts: Parts{Settings: &config.Config{API: &config.API{}}, Signed: &signed.Verifier{}, Rules: rules, AuthZEN: &decision.AuthZEN{}}, mux: http.NewServeMux()}
	a.mountAll()
	return a.routes, errors.Join(a.errs...)
}
