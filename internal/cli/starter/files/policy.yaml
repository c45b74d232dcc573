# A rule for each action. %(project_id)s is the {project_id} of the route's path.
"in_project": "project_id:%(project_id)s"
"orders:get": "role:reader and rule:in_project"
"orders:create": "role:member and rule:in_project"
"orders:delete": "role:admin and rule:in_project"
