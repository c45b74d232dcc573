"""Answer questions with the real oslo.policy: true or false for each JSON line.

usage: oslo_answers.py (nova | DEFAULTS.json) POLICY LEGACY QUESTIONS
"""
import json
import logging
import sys
import warnings

from oslo_config import cfg
from oslo_policy import policy

warnings.simplefilter("ignore")
logging.disable(logging.CRITICAL)


def registered(source):
    if source == "nova":
        import nova.policies
        import nova.policy  # Registers Nova's own is_admin check.

        return list(nova.policies.list_rules())
    with open(source, encoding="utf-8") as file:
        entries = json.load(file)
    return [
        policy.RuleDefault(
            entry["name"],
            entry["check_str"],
            scope_types=entry["scope_types"],
            deprecated_rule=(old := entry.get("deprecated_rule")) and policy.DeprecatedRule(**old),
        )
        for entry in entries
    ]


defaults, policy_file, legacy, questions = sys.argv[1:]
rules = registered(defaults)
settings = cfg.ConfigOpts()
settings([], default_config_files=[], default_config_dirs=[])
enforcer = policy.Enforcer(settings, policy_file=policy_file)
settings.set_override("policy_dirs", [], "oslo_policy")
settings.set_override("enforce_new_defaults", legacy != "true", "oslo_policy")
enforcer.register_defaults(rules)
with open(questions, encoding="utf-8") as file:
    for question in map(json.loads, file):
        print(json.dumps(enforcer.enforce(question["rule"], question["target"], question["credentials"])))
