"orders:get": "role:admin or (role:reader and project_id:%(project_id)s)"
