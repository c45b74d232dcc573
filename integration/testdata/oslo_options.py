"""Prints the options that keyway carries over, as Keystone reads them from the keystone.conf in each folder."""

import json
import sys

from keystone.conf import default, resource, tokenless_auth
from oslo_config import cfg

for folder in sys.argv[1:]:
    conf = cfg.ConfigOpts()
    for section in (default, resource, tokenless_auth):
        section.register_opts(conf)
    conf([], default_config_files=[f"{folder}/keystone.conf"], default_config_dirs=[f"{folder}/keystone.conf.d"])
    issuers: list[str] = [issuer for issuer in conf.tokenless_auth.trusted_issuer if issuer]
    print(json.dumps([*issuers, conf.tokenless_auth.protocol, conf.resource.admin_project_name or ""]))
