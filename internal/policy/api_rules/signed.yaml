# Who may sign for what. The credentials are the signer's, with the roles that it
# holds on the domain of the token's scope, or on the system if there is none.
"identity:sign_token": "role:signer and (system_scope:all or domain_id:%(user_domain_id)s)"
# Asked for each role in the token, which the target has in lower case.
"identity:sign_role": "not ('admin':%(role)s or 'service':%(role)s)"
# The rule for a signed message, where none is named.
"identity:sign_message": "role:signer"
# These two are asked about the API's caller.
"identity:verify_message": "role:service or role:admin"
"identity:revocation_list": "role:service or role:admin"
