"""Logs in with openstacksdk, once for each line {"folder": ..., "environment": [...]}, and prints the outcome."""

import importlib
import json
import os
import sys
import warnings

from openstack.config import loader

warnings.simplefilter("ignore")
for line in sys.stdin:
    case = json.loads(line)
    os.environ.clear()
    os.environ.update(variable.split("=", 1) for variable in case["environment"])
    os.chdir(case["folder"])
    try:
        # The module works out where to look when it is loaded.
        importlib.reload(loader).OpenStackConfig().get_one().get_session().get_auth_headers()
        print("done", flush=True)
    except Exception as error:
        print(repr(error), flush=True)
