# The target has target.token.user_id, the user of the token that is asked about.
"token_subject": "user_id:%(target.token.user_id)s"
"token_reader": "role:service or role:admin or (role:reader and system_scope:all) or rule:token_subject"
"identity:validate_token": "rule:token_reader"
"identity:check_token": "rule:token_reader"
"identity:revoke_token": "role:admin or rule:token_subject"
