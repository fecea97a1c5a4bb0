"""Every profile, linted and translated, and compared with the last release."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from cfnlint.decode import cfn_yaml
from cfnlint.schema import PROVIDER_SCHEMA_MANAGER

from tests.support.builds import SAM, UV, python, run
from tests.support.cloudformation import ALL_ON, GIVEN_VPC, PROFILES, Resolved
from tests.support.command import ROOT
from tests.support.released import FIRST, WITH_OPTIONAL_PARTS

pytestmark = pytest.mark.release

TRANSLATOR = ("--no-project", "--isolated", "--with=aws-sam-translator==1.115.0")
RELEASED_PROFILES = {
    "dev": {},
    "prod": {"Size": "prod", "StripeLivemode": "true", "EventBusName": "b", "AlarmEmail": "a@b.c"},
    "given VPC": GIVEN_VPC | {"Architecture": "x86_64"},
}
STAND_INS = GIVEN_VPC | {
    "ApiId": "abc123",
    "CallersApiId": "def456",
    "DatabaseId": "db",
    "GatewayLogs": "logs",
}  # for ids that only AWS knows


def translate(tree):
    command = [UV, "run", "--python", python("3.13"), *TRANSLATOR, "tests/support/translate.py"]
    source = json.dumps(cfn_yaml.load(str(tree / "template.yaml")))
    return json.loads(subprocess.check_output(command, input=source, text=True, cwd=ROOT))


@pytest.fixture(scope="module")
def translated():
    return translate(ROOT)


@pytest.fixture(scope="module")
def released(tree_of):
    return translate(tree_of(FIRST))


@pytest.mark.parametrize("path", ["template.yaml", *sorted(map(str, ROOT.glob("infra/*.yaml")))])
def test_the_templates_pass_sams_linter(path):
    assert "is a valid SAM Template" in run(*SAM, "validate", "--lint", "--template", path)


def test_each_profile_passes_the_linter_with_its_own_parameters(translated, tmp_path):
    (tmp_path / "template.json").write_text(json.dumps(translated))
    deployments = []
    for profile in PROFILES.values():
        stack = Resolved(profile, translated)
        deployments.append(("template.json", profile))
        for name in {"Network", "Database", "Monitoring"} & stack.resources().keys():
            file = f"{name.lower()}.yaml"
            (tmp_path / file).write_bytes((ROOT / "infra" / file).read_bytes())
            given = stack.nested(name).parameters
            given = {k: STAND_INS[k] if "<" in v else v for k, v in given.items()}
            if "SubnetIds" in given:
                given["SubnetIds"] = given["SubnetIds"].split(",")
            deployments.append((file, given))
    for number, (file, given) in enumerate(deployments):
        deployment = {"template-file-path": file, "parameters": given}
        (tmp_path / f"deployment{number}.json").write_text(json.dumps(deployment))
    linter = Path(sys.executable).with_name("cfn-lint")
    files = sorted(path.name for path in tmp_path.glob("deployment*"))
    # W1028: SAM repeats a conditional API's condition inside the routes that it generates.
    options = ["--non-zero-exit-code=error", "--ignore-checks=W1028", "--deployment-files"]
    assert run(linter, *options, *files, cwd=tmp_path) == ""


def dependencies_of(resources, name):
    """Return all resources of the top stack that CloudFormation creates before this one."""
    text = json.dumps(resources[name]["Properties"])
    direct = {other for other in resources if any(f"<{other}{end}" in text for end in ">./")}
    direct |= set(resources[name]["DependsOn"])
    return direct.union(*(dependencies_of(resources, each) for each in direct - {name}))


@pytest.mark.parametrize("profile", PROFILES)
def test_a_database_is_protected_only_when_all_else_stands(translated, profile):
    stack = Resolved(PROFILES[profile], translated)
    made = stack.resources()
    top = {name: each for name, each in made.items() if "/" not in name}
    assert stack.outputs()
    assert ("VpcConfig" in top["ReadFunction"]["Properties"]) == (
        "Database/ClientSecurityGroup" in made
    )
    assert ("DatabaseProtection" in top) == ("Database/Instance" in made)
    if "DatabaseProtection" in top:
        assert "DeletionProtection" not in made["Database/Instance"]["Properties"]
        assert top.keys() - dependencies_of(top, "DatabaseProtection") == {"DatabaseProtection"}
    (layer,) = (each for name, each in top.items() if name.startswith("SharedLayer"))
    assert layer["DeletionPolicy"] == "Delete"


def replaced(old, new):
    """Return the resources that an update deletes or replaces, by CloudFormation's own schemas."""
    found = []
    for name, was in old.items():
        if name.startswith("SharedLayer") or was["Type"].startswith("Custom::"):
            continue  # every release has a new layer version
        if name not in new or new[name]["Type"] != was["Type"]:
            found.append(name)
            continue
        schema = PROVIDER_SCHEMA_MANAGER.get_resource_schema("us-east-1", was["Type"]).schema
        fixed = [
            *schema.get("createOnlyProperties", []),
            *schema.get("conditionalCreateOnlyProperties", []),
        ]
        # Changing GenerateSecretString replaces nothing, but gives the secret a new password.
        for key in {path.split("/")[2] for path in fixed} | {"GenerateSecretString"}:
            if was["Properties"].get(key) != new[name]["Properties"].get(key):
                found.append(f"{name}.{key}")
    return found


@pytest.mark.parametrize("profile", RELEASED_PROFILES)
def test_the_released_parameters_give_the_released_stack(translated, released, tree_of, profile):
    given = RELEASED_PROFILES[profile] | {"PostgresVersion": "16.15"}  # an update keeps its value
    old, new = (
        Resolved(given, released, tree_of(FIRST)).resources(),
        Resolved(given, translated).resources(),
    )
    assert replaced(old, new) == []

    del old["Database/Instance"]["Properties"]["DeletionProtection"]
    # The group has gained a second rule, which keeps the database reachable while Size changes.
    del new["Database/InstanceSecurityGroup"]["Properties"]["SecurityGroupIngress"][1]
    for name in (name for name in old if name.startswith(("Network/", "Database/"))):
        assert new[name]["Properties"] == old[name]["Properties"], name


@pytest.fixture(scope="module", params=WITH_OPTIONAL_PARTS)
def later_release(request, tree_of):
    tree = tree_of(request.param)
    return translate(tree), tree


@pytest.mark.parametrize("profile", PROFILES)
def test_an_update_of_a_later_release_replaces_nothing(translated, later_release, profile):
    template, tree = later_release
    given = PROFILES[profile] | ALL_ON
    given = {name: given[name] for name in given.keys() & template["Parameters"].keys()}
    old = Resolved(given, template, tree).resources()
    assert replaced(old, Resolved(given, translated).resources()) == []


def test_a_replacement_would_be_noticed(translated):
    old = Resolved({}, translated).resources()
    changed = {"DatabaseSnapshot": "s", "AvailabilityZones": "a,b", "Size": "small"}
    found = replaced(old, Resolved(changed, translated).resources())
    expected = {
        "Database/Proxy",
        "Database/Instance.DBName",
        "Network/PrivateSubnetA.AvailabilityZone",
    }
    assert expected <= set(found)
