package policy

import (
	"encoding/binary"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/format/oslo"
)

func callerParts() []part {
	var found []part
	for i, field := range callerFields {
		found = append(found, part{
			path:      []string{field.section, field.name},
			appendKey: func(e *evaluation) { e.key = append(e.key, e.Caller.field(i).key()...) },
			build: func(e *evaluation) (ast.Value, error) {
				field := e.Caller.field(i)
				if _, undecided := field.value.(oslo.Undecided); undecided {
					return ast.NewSet(), nil // As translated rules mark it.
				} else if field.present {
					return ast.InterfaceToValue(field.value)
				}
				return nil, nil
			},
		})
		switch whole := found[i]; field.section + "." + field.name {
		case "certificate.attributes":
			found[i].member = attributePart
		case "identity.roles":
			found[i] = rolesPart(whole.path)
		case "identity.user":
			found[i].member = refMembers(whole, func(id *extauthz.Identity) (extauthz.Ref, bool) { return id.User, id != nobody })
		case "identity.project":
			found[i].member = refMembers(whole, func(id *extauthz.Identity) (extauthz.Ref, bool) { return id.Project, id.Project.ID != "" })
		case "identity.domain":
			found[i].member = refMembers(whole, func(id *extauthz.Identity) (extauthz.Ref, bool) { return id.Domain, id.Domain.ID != "" })
		}
	}
	return found
}

func attributePart(name string) part {
	return part{
		path: []string{"certificate", "attributes", name},
		appendKey: func(e *evaluation) {
			values, found := e.Caller.attributes()[name]
			e.key = appendTexts(appendValue(e.key, found), values)
		},
		build: func(e *evaluation) (ast.Value, error) {
			if values, found := e.Caller.attributes()[name]; found {
				return ast.InterfaceToValue(values)
			}
			return nil, nil
		},
	}
}

// refMembers spares a policy that reads only an id or a name the whole object.
func refMembers(whole part, read func(*extauthz.Identity) (extauthz.Ref, bool)) func(string) part {
	return func(name string) part {
		if name != "id" && name != "name" {
			return whole
		}
		return textPart(append(slices.Clone(whole.path), name), func(e *evaluation) (string, bool) {
			ref, present := read(orNobody(e.Caller.identity))
			if name == "id" {
				return ref.ID, present
			}
			return ref.Name, present
		})
	}
}

func rolesPart(path []string) part {
	return part{
		path: path,
		appendKey: func(e *evaluation) {
			e.key = appendTexts(appendValue(e.key, e.Caller.identity != nil), orNobody(e.Caller.identity).Roles)
		},
		build: func(e *evaluation) (ast.Value, error) {
			if e.Caller.identity == nil {
				return nil, nil
			}
			return ast.InterfaceToValue(e.Caller.identity.Roles)
		},
	}
}

func appendTexts(key []byte, texts []string) []byte {
	key = binary.AppendUvarint(key, uint64(len(texts)))
	for _, text := range texts {
		key = appendText(key, text)
	}
	return key
}
