# The answer for input.rule: "allow", "deny" or "unknown".
decision := verdict(input.rule)

# A rule is true when it surely passes. With input.optimistic, each check that
# cannot be decided counts in the caller's favour, so it is true when it may pass.
verdict(name) := "allow" if {
	permits(name) with input.optimistic as false
} else := "unknown" if {
	permits(name) with input.optimistic as true
} else := "deny"

# An unscoped caller counts as having project scope.
scope := "system" if {
	value := credentials.system
	not value in {null, false, 0, "", [], {}}
} else := "domain" if {
	value := credentials.domain_id
	not value in {null, false, 0, "", [], {}}
} else := "project"

# role:NAME, for a name in lower case.
has_role(name) if name in roles

has_role(name) if {
	role_in_doubt(name)
	holds(null)
}

# not role:NAME
lacks_role(name) if {
	not name in roles
	not role_in_doubt(name)
}

lacks_role(name) if {
	role_in_doubt(name)
	holds(null)
}

role_in_doubt(null)

role_in_doubt(name) if {
	is_string(name)
	roles == null
}

# In lower case, or null where oslo.policy raises an error because the roles are
# not a list of strings.
roles := names if {
	held := object.get(input, ["credentials", "roles"], [])
	is_array(held)
	names := [LOWER_ROLE | some role in held; is_string(role)]
	count(names) == count(held)
} else := null

# Python's str.lower, which differs from Rego's for İ and a final Σ.
fold(name) := name if {
	not is_string(name)
} else := lower(name) if {
	not regex.match(`[İΣ]`, name)
} else := lower(replace(regex.replace(name, final_sigma, "${1}ς${2}"), "İ", "i\u0307"))

final_sigma := `FINAL_SIGMA`

# PATH:VALUE, where PATH is a dotted path into the credentials.
credential_is(path, wanted) if holds(compare_credential(path, wanted))

# not PATH:VALUE
credential_is_not(path, wanted) if fails(compare_credential(path, wanted))

# True, false, or null if that cannot be known. Any item of a list may match.
compare_credential(path, wanted) := wanted if {
	not is_string(wanted)
} else := value == wanted if {
	value := object.get(credentials, split(path, "."), [])
	is_string(value)
} else := value == wanted if {
	value := {true: "True", false: "False", null: "None"}[object.get(credentials, split(path, "."), [])]
} else if {
	some value in values_at(split(path, "."))
	not is_set(value)
	text(json.marshal(value)) == wanted
} else := null if {
	set() in values_at(split(path, "."))
} else := false

# oslo.policy offers system_scope under the name system too.
credentials := object.union(object.remove(input.credentials, ["system"]), {"system": value}) if {
	value := input.credentials.system_scope
	not value in {null, false, 0, "", [], {}}
} else := object.get(input, "credentials", {})

# One step along a path. The empty set marks a step into something other than an
# object, where oslo.policy raises an error.
step(holders, key) := [value |
	some holder in holders
	some value in items_of(holder, key)
]

items_of(holder, key) := [set()] if {
	not is_object(holder)
} else := holder[key] if {
	is_array(holder[key])
} else := [holder[key]]

# LITERAL:VALUE
same(literal, wanted) if holds(compare_literal(literal, wanted))

# not LITERAL:VALUE
differs(literal, wanted) if fails(compare_literal(literal, wanted))

compare_literal(_, null) := null

compare_literal(literal, wanted) := literal == wanted if wanted != null

# A check that only the service can decide, negated or not.
undecidable(_) if holds(null)

holds(true)

# Every check in doubt comes here.
holds(null) if input.optimistic

fails(false)

fails(null) if holds(null)

# %(KEY)s. A key that the target lacks gives null if the target is partial, which
# makes the check unknown, and otherwise false, which makes it fail.
target(key) := value if {
	value := input.target[key]
	is_string(value)
} else := text(json.marshal(input.target[key])) if {
	key in object.keys(input.target)
} else := null if {
	target_is_partial
} else := false

target_is_partial if input.partial

# Text with several parts, or the null or false of a missing key.
joined(parts) := null if {
	null in parts
} else := false if {
	false in parts
} else := concat("", parts)

# Python's str of a value. It takes JSON because Rego cannot tell 1 from 1.0.
text(encoded) := json.unmarshal(encoded) if {
	startswith(encoded, `"`)
} else := concat("", [python_token(token) |
	some token in regex.find_n(`"(?:[^"\\]|\\.)*"|[^",:\[\]{}]+|.`, encoded, -1)
])

python_token(token) := python_string(json.unmarshal(token)) if {
	startswith(token, `"`)
} else := object.get({"null": "None", "true": "True", "false": "False", ",": ", ", ":": ": "}, token, token)

python_string(value) := concat("", [`"`, python_escaped(value), `"`]) if {
	indexof(value, `'`) >= 0
	indexof(value, `"`) < 0
} else := concat("", [`'`, replace(python_escaped(value), `'`, `\'`), `'`])

python_escaped(value) := strings.replace_n({`\`: `\\`, "\n": `\n`, "\r": `\r`, "\t": `\t`}, value)
