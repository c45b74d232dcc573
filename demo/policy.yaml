"orders:get": "role:reader and project_id:%(project_id)s"
"orders:delete": "role:admin and project_id:%(project_id)s"
