"""Placement's WSGI entry point for running behind Envoy and keyway.

Use it in place of placement.wsgi.api. Placement builds its pipeline in code,
with no paste file to drop auth_token from, so this leaves that one filter out.
The rest stays: the request context is made from the identity headers, and
Placement's own policy is enforced.

Whoever reaches this application can claim any identity. Let only Envoy reach it.
"""

from placement import auth
from placement import wsgi

auth.filter_factory = lambda global_conf, **local_conf: lambda app: app

application = wsgi.init_application()
