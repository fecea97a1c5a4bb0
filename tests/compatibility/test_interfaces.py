"""A program or script that was written against the release keeps working."""

import json
import re
import shutil
import subprocess

import griffe
import pytest

from tests.support.command import ROOT
from tests.support.released import LAST, SECOND, python_of
from tests.support.stripe_events import sub, updated
from tests.support.template import template

pytestmark = pytest.mark.slow

# griffe reports any change to a constant. These only gained members, which breaks no caller.
WIDENED = {
    "entitlements.core.audit.Cause",
    "entitlements.core.admin_requests.AdminRequest",
    "entitlements.handlers.HANDLERS",
    "entitlements.api.routes.ROUTES",
    "entitlements.billing.messages.BillingRequest",
}

LIST_THE_COMMAND_LINE = """
import json, typer
from entitlements_tools.cli.app import app

found = []
for name, command in typer.main.get_command(app).commands.items():
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each not in arguments]
    required = " ".join(each.opts[0] for each in command.params if each.required)
    found += [f"{name} requires [{required}]"]
    found += [f"{name} {place} {each.name}" for place, each in enumerate(arguments)]
    found += [f"{name} {flag}" for each in options for flag in each.opts]
print(json.dumps(found))
"""

USE_THE_CLIENT = """
import sys
from entitlements import client as module

assert module.__file__.startswith(sys.argv[2])
client = module.EntitlementsClient(endpoint_url=sys.argv[1])
assert client.get("org_1").allows("sso") and client.get("org_1").limits["projects"] == 200
assert client.register("org_2", "cus_2").plan == "free"
assert client.get_many(["org_1", "org_2", "nobody"]).missing == ["nobody"]
for error, call in {
    module.EntitlementNotFound: lambda: client.get("nobody"),
    module.CustomerConflict: lambda: client.register("org_3", "cus_2"),
    module.InvalidRequest: lambda: client.get(""),
}.items():
    try:
        call()
    except error:
        print(error.__name__)
"""

READ_A_CHANGE_EVENT = """
import sys
from entitlements.core.answers import EntitlementChanged

print(EntitlementChanged.model_validate_json(sys.argv[1]).after.effective_plan)
"""


def output_of(tree, program, *arguments):
    return subprocess.check_output(**python_of(tree, "-c", program, *arguments))


def is_the_default_interval(breakage):
    """The default interval was "month", which wrongly moved a yearly subscriber to monthly."""
    if isinstance(breakage, griffe.ParameterChangedDefaultBreakage):
        return (breakage.obj.name, breakage.old_value.name) == ("checkout", "interval")
    is_a_new_value = isinstance(breakage, griffe.AttributeChangedValueBreakage)
    return is_a_new_value and breakage.obj.name == "interval"


def keeps_its_bases(breakage):
    """griffe compares only the direct bases, and one may have moved further up."""
    if not isinstance(breakage, griffe.ClassRemovedBaseBreakage):
        return False
    inherited = {each.path for each in breakage.obj.mro()}
    return {each.canonical_path for each in breakage.old_value} <= inherited


def package_in(tree):
    paths = [tree / "layers/shared"]
    return griffe.load("entitlements", search_paths=paths, allow_inspection=False)


def all_breaks(old_tree, new_tree):
    return griffe.find_breaking_changes(package_in(old_tree), package_in(new_tree))


def documented_breaks(old_tree, new_tree):
    """Find the breaks in what the client and the fake export, with inherited methods."""
    old, new = package_in(old_tree), package_in(new_tree)
    for module in ("client", "testing", "errors"):
        for each in griffe.find_breaking_changes(old[module], new[module]):
            # The fake's submodules are private.
            if not re.match(r"entitlements\.testing\.[a-z]", each.obj.path):
                yield each


def breaks(found):
    return [
        f"{each.obj.path}: {each.kind.value}"
        for each in found
        if not each.obj.path.startswith("entitlements.storage")
        and not keeps_its_bases(each)
        and not is_the_default_interval(each)
        and not (
            each.obj.path in WIDENED and isinstance(each, griffe.AttributeChangedValueBreakage)
        )
    ]


def test_no_public_name_or_argument_of_the_package_is_gone(released_tree, release):
    """The names that were added after version 0.1.0 are private, unless the docs describe them."""
    find = documented_breaks if release == LAST else all_breaks
    assert breaks(find(released_tree, ROOT)) == []


@pytest.mark.parametrize(
    ("release", "find", "file", "name", "broken"),
    [
        (SECOND, all_breaks, "client.py", "max_size", "EntitlementsClient.__init__"),
        (LAST, documented_breaks, "billing/changes/calls.py", "allow_over_limit", ".preview"),
        (LAST, documented_breaks, "billing/changes/messages.py", "next_amount", ".next_amount"),
    ],
)
def test_a_renamed_argument_would_be_noticed(released_tree, tmp_path, find, file, name, broken):
    shutil.copytree(released_tree / "layers", tmp_path / "layers")
    module = tmp_path / "layers/shared/entitlements" / file
    module.write_text(module.read_text().replace(name, "renamed"))
    assert broken in "".join(breaks(find(released_tree, tmp_path)))


def test_no_command_or_flag_is_gone_and_none_needs_more(released_tree):
    old, new = (set(json.loads(output_of(t, LIST_THE_COMMAND_LINE))) for t in (released_tree, ROOT))
    assert {"reconcile --dry-run", "grant 1 plan"} <= old
    assert old - new == set()


def test_no_template_parameter_value_or_output_is_gone(released_tree):
    old, new = template(released_tree / "template.yaml"), template()
    assert old["Outputs"].keys() - new["Outputs"].keys() == set()
    for name, was in old["Parameters"].items():
        values = new["Parameters"][name].get("AllowedValues")
        assert values is None or set(was["AllowedValues"]) <= set(values)
    assert all("Default" in each for each in new["Parameters"].values())


def test_no_request_has_lost_a_field_or_needs_a_new_one(released_tree):
    def shapes(tree):
        for name in ("admin", "register", "billing", "usage"):
            if (path := tree / f"docs/schemas/{name}-request.json").exists():
                schema = json.loads(path.read_text())
                for title, shape in (schema.get("$defs") or {"": schema}).items():
                    yield (name, title), shape

    new = dict(shapes(ROOT))
    for title, was in shapes(released_tree):
        assert was["properties"].keys() <= new[title]["properties"].keys()
        assert set(new[title].get("required", ())) <= set(was["required"])


def test_the_released_client_works_against_todays_functions(released_tree, stack, url, sql):
    stack.environ["EVENT_BUS_NAME"] = "bus"
    stack.deliver(updated(sub(plan="team")))
    raised = output_of(released_tree, USE_THE_CLIENT, url, released_tree).split()
    assert raised == ["EntitlementNotFound", "CustomerConflict", "InvalidRequest"]
    (change,) = sql("SELECT detail::text FROM outbox")
    assert output_of(released_tree, READ_A_CHANGE_EVENT, change["detail"]) == "team\n"
