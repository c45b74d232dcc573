# Who is an administrator.
#"context_is_admin": "role:admin"

#"everyone": ""

# DEPRECATED
# "owner" has been deprecated since 2.0.
# Use roles.
#"owner": "project_id:%(project_id)s"

# Show an order.
# ['HEAD', 'GET']  /v1/orders/{id}
# POST  /v1/orders/{id}/action (show)
# Intended scope(s): system, project
#"orders:get": "rule:owner or "public":%(visibility)s"

# DEPRECATED
# "orders_api:a_very_long_name_without_any_hyphen_that_cannot_fit_on_o
# ne_line:show":"is_admin:True or not role:guest and rule:owner" has
# been deprecated since 2.0 in favor of "orders:get":"rule:owner or
# "public":%(visibility)s".
# Orders now know default roles.
# WARNING: A rule name change has been identified.
#          This may be an artifact of new rules being
#          included which require legacy fallback
#          rules to ensure proper policy behavior.
#          Alternatively, this may just be an alias.
#          Please evaluate on a case by case basis
#          keeping in mind the format for aliased
#          rules is:
#          "old_rule_name": "new_rule_name".
# "orders_api:a_very_long_name_without_any_hyphen_that_cannot_fit_on_one_line:show": "rule:orders:get"

# Cancel an order.
# DELETE  /v1/orders/{id}
# Intended scope(s): project
#"orders:cancel": "role:member"

# DEPRECATED
# "orders:cancel":"role:first-line-support or role:second-line-
# support-engineer or role:third-line-support-engineer-on-call" has
# been deprecated since 2.0 in favor of "orders:cancel":"role:member".
# Orders now know default roles.

