"""Answers with the headers that keystonemiddleware's auth_token hands a service.

AUTH_TOKEN_CONF names a file with a [keystone_authtoken] section.
"""
import json
import os

from keystonemiddleware import auth_token
from oslo_config import cfg


def echo(environ, start_response):
    headers = {
        name[len("HTTP_"):].replace("_", "-").title(): value
        for name, value in environ.items()
        if name.startswith("HTTP_") and value is not None
    }
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps(headers).encode()]


cfg.CONF([], default_config_files=[os.environ["AUTH_TOKEN_CONF"]])
application = auth_token.AuthProtocol(echo, {})
