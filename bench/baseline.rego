# The benchmark's job, done the obvious way: the whole check is the input, and
# users, roles and routes are data.
package baseline

http := input.attributes.request.http

pem := urlquery.decode(regex.find_all_string_submatch_n(`Cert="([^"]*)"`, http.headers["x-forwarded-client-cert"], 1)[0][1])

certificate := crypto.x509.parse_certificates(pem)[0]

user := data.users[certificate.Subject.CommonName] if certificate.Issuer.CommonName == "Acme CA"

project := http.headers["x-project-id"]

roles := user.roles[project]

path := split(http.path, "/")

default decision := {"allowed": false}

decision := {"allowed": true, "user": user, "project": project, "roles": concat(",", roles)} if {
	count(path) == 5
	path[2] == project
	data.routes[path[3]][http.method] in roles
}
