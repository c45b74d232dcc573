package policy

import (
	"sync/atomic"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/mapping"
)

// Caller is who asks, as a policy sees them. It is safe for concurrent use and
// belongs to no Set, so keep it for as long as the identity holds. For that
// reason it does not hold is_admin, which depends on the policy.
type Caller struct {
	identity *extauthz.Identity
	// certificate is called once, if a policy reads the certificate, and read keeps its result.
	certificate func() mapping.Attributes
	read        atomic.Pointer[mapping.Attributes]
	// values are built on first use. Most policies read only what the identity gives as it is.
	values atomic.Pointer[[len(callerFields)]atomic.Pointer[callerValue]]
	// partlyOpen says that values has some that differ from the identity's.
	partlyOpen bool
}

// NewCaller describes a caller. The identity is nil on a public route, and the
// attributes are nil without a certificate. Neither may change afterwards.
func NewCaller(identity *extauthz.Identity, attributes func() mapping.Attributes) *Caller {
	return &Caller{identity: identity, certificate: attributes}
}

func (c *Caller) attributes() mapping.Attributes {
	if c.certificate == nil {
		return nil
	}
	if c.read.Load() == nil {
		c.read.Store(new(c.certificate()))
	}
	return *c.read.Load()
}

var anonymous = NewCaller(nil, nil)

func callerWithEverything() *Caller {
	ref := extauthz.Ref{ID: "id", Name: "name"}
	identity := extauthz.Identity{User: ref, UserDomain: ref, Project: ref, ProjectDomain: ref, Domain: ref, System: true, Roles: []string{"role"}, Groups: []string{"group"}}
	withService := identity
	withService.Service = &identity
	return NewCaller(&withService, nil)
}

// callerValue is the value of a callerField for one Caller.
type callerValue struct {
	value   any
	present bool
	encoded atomic.Pointer[[]byte]
}

func (c *Caller) slot(index int) *atomic.Pointer[callerValue] {
	if c.values.Load() == nil {
		c.values.CompareAndSwap(nil, new([len(callerFields)]atomic.Pointer[callerValue]))
	}
	return &c.values.Load()[index]
}

// field builds a value at most a few times: a race only repeats the work.
func (c *Caller) field(index int) *callerValue {
	built := c.slot(index).Load()
	if built == nil {
		built = &callerValue{value: callerFields[index].build(orNobody(c.identity), c.attributes)}
		_, isAbsent := built.value.(absent)
		built.present = !isAbsent
		c.slot(index).Store(built)
	}
	return built
}

func (c *Caller) credential(name string) (any, bool) {
	index, known := credentialFields[name]
	if !known {
		return nil, false
	}
	if text := callerFields[index].text; text != nil && !c.partlyOpen && text(orNobody(c.identity)) == "" {
		return nil, true
	}
	field := c.field(index)
	return field.value, field.present
}

func (c *Caller) textCredential(name string) string {
	if index, known := credentialFields[name]; known && callerFields[index].text != nil && !c.partlyOpen {
		return callerFields[index].text(orNobody(c.identity))
	}
	return ""
}

// key returns bytes that only an equal value gives.
func (v *callerValue) key() []byte {
	if encoded := v.encoded.Load(); encoded != nil {
		return *encoded
	}
	encoded := appendValue(nil, v.value)
	v.encoded.Store(&encoded)
	return encoded
}
