package keystone

import (
	"reflect"

	"github.com/keyway/keyway/internal/base/outbound"
)

// SameLogin reports whether two clients ask one Keystone with the same credentials.
func (c *Client) SameLogin(other *Client) bool {
	return reflect.DeepEqual(c.login.auth, other.login.auth) && outbound.SameTLS(c.login.tls, other.login.tls)
}
