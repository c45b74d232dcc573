"orders:create": "role:member and project_id:%(project_id)s"
"orders:delete": "role:member and project_id:%(project_id)s and user_id:%(owner_id)s"
