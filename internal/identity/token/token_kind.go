package token

import (
	"fmt"
	"slices"
	"strings"

	"github.com/keyway/keyway/mapping"
)

// kindMembers are where issuers say what a token is for: token_use for Dex, Hydra
// and Cognito, token_usage for OpenIddict, typ for Keycloak, tokenName for ForgeRock, token_type for the rest.
var kindMembers = []string{"token_use", "token_usage", "typ", "token_type", "tokenName"}

// The kinds, as plainKind writes them. JWT says nothing, so it passes.
var (
	accessKinds = []string{"bearer", "access", "at+jwt", "jwt"}
	otherKinds  = []string{"refresh", "offline", "id", "serialized-id", "logout"}
)

// plainKind gives Refresh, refresh_token and urn:ietf:params:oauth:token-type:refresh_token one form.
func plainKind(kind string) string {
	kind = strings.ToLower(kind[strings.LastIndexAny(kind, ":/")+1:])
	return strings.TrimRight(strings.TrimSuffix(kind, "token"), "_- ")
}

// checkJWTKind refuses claims that say they are not an access token's. A JWT's
// issuer may use the same names for other things, so an unknown value passes.
func checkJWTKind(claims mapping.Attributes) error {
	for _, member := range kindMembers {
		for _, kind := range claims[member] {
			if slices.Contains(otherKinds, plainKind(kind)) {
				return notAccessToken(member, kind)
			}
		}
	}
	// Okta marks an ID token in no other way.
	if ids := claims["jti"]; len(ids) == 1 && strings.HasPrefix(ids[0], "ID.") {
		return notAccessToken("jti", "ID.…")
	}
	return nil
}

// checkIntrospectedKind refuses an answer that gives any kind but an access
// token's, since issuers call their refresh and ID tokens active too.
func checkIntrospectedKind(answer mapping.Attributes) error {
	for _, member := range kindMembers {
		for _, kind := range answer[member] {
			if kind != "" && !slices.Contains(accessKinds, plainKind(kind)) {
				return notAccessToken(member, kind)
			}
		}
	}
	// Okta calls a refresh token Bearer, but gives it a device and no audience.
	if len(answer["device_id"]) > 0 && len(answer["aud"]) == 0 && len(answer["jti"]) == 0 {
		return fmt.Errorf("the token has a device_id and neither aud nor jti, as a refresh token has; %s", sendAccessToken)
	}
	return checkJWTKind(answer)
}

const sendAccessToken = "the client must send its access token"

func notAccessToken(member, kind string) error {
	return fmt.Errorf("the token's %s is %.32q, so it is not an access token; %s", member, kind, sendAccessToken)
}
