- check_str: role:admin
  description: Who is an administrator.
  name: context_is_admin
  operations: []
  scope_types: null
- check_str: ''
  description: null
  name: everyone
  operations: []
  scope_types: null
- check_str: project_id:%(project_id)s
  deprecated_for_removal: true
  deprecated_reason: Use roles.
  deprecated_since: '2.0'
  description: null
  name: owner
  operations: []
  scope_types: null
- check_str: rule:owner or "public":%(visibility)s
  deprecated_rule:
    check_str: is_admin:True or not role:guest and rule:owner
    deprecated_reason: Orders now know default roles.
    deprecated_since: '2.0'
    name: orders_api:a_very_long_name_without_any_hyphen_that_cannot_fit_on_one_line:show
  description: Show an order.
  name: orders:get
  operations:
  - method:
    - HEAD
    - GET
    path: /v1/orders/{id}
  - method: POST
    path: /v1/orders/{id}/action (show)
  scope_types:
  - system
  - project
- check_str: role:member
  deprecated_rule:
    check_str: role:first-line-support or role:second-line-support-engineer or role:third-line-support-engineer-on-call
    deprecated_reason: Orders now know default roles.
    deprecated_since: '2.0'
    name: orders:cancel
  description: Cancel an order.
  name: orders:cancel
  operations:
  - method: DELETE
    path: /v1/orders/{id}
  scope_types:
  - project
