# The target has target.user.id, the subject, and the question's scope as
# target.project.id and target.domain.id. A project brings its domain.
"authzen_self": "user_id:%(target.user.id)s"
"authzen_anywhere": "role:service or ((role:reader or role:admin) and system_scope:all)"
"authzen_own_scope": "role:admin and (project_id:%(target.project.id)s or domain_id:%(target.domain.id)s)"
"authzen:evaluate": "rule:authzen_self or rule:authzen_anywhere or rule:authzen_own_scope"
"authzen:search": "rule:authzen:evaluate"
