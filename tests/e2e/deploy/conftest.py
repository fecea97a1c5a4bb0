import json
import os
import tomllib

import pytest

from tests.support.command import entitlements
from tests.support.stripe_events import SMALL_CATALOG

STACK_TABLE = '[entitlements]\nregion = "us-east-1"\n'


@pytest.fixture
def project(aws, tmp_path, monkeypatch):
    """A project folder with a catalog, and a fake `sam` that only logs its arguments."""
    (tmp_path / "catalog.toml").write_text(SMALL_CATALOG)
    (tmp_path / "sam").write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" > {tmp_path}/"$1".log\n')
    (tmp_path / "sam").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


@pytest.fixture
def deploy(project):
    """A function that runs `entitlements deploy`, with `settings` in entitlements.toml.

    It returns the output, and the parameters that SAM got, or None for those if SAM did not deploy.
    """

    def deploy(*arguments, typed="", settings=None):
        if settings is not None:
            (project / "entitlements.toml").write_text(STACK_TABLE + settings)
        log = project / "deploy.log"
        log.unlink(missing_ok=True)
        done = entitlements("deploy", *arguments, cwd=project, typed=typed)
        assert (done.returncode == 0) == log.exists(), done.stdout + done.stderr
        given = log.read_text().partition("--parameter-overrides\n")[2] if log.exists() else None
        return done.stdout + done.stderr, given and tomllib.loads(given)

    return deploy


@pytest.fixture
def create_our_stack(aws):
    """A function that creates a stack in moto, which the command recognizes as this service's."""

    def create(version=None, **parameters):
        outputs = {"WebhookUrl": "x", "StripeSigningSecretArn": "x"}
        outputs |= {"Version": version} if version else {}
        template = {
            "Parameters": {name: {"Type": "String"} for name in parameters},
            "Resources": {"Topic": {"Type": "AWS::SNS::Topic"}},
            "Outputs": {name: {"Value": value} for name, value in outputs.items()},
        }
        aws("cloudformation").create_stack(
            StackName="entitlements",
            TemplateBody=json.dumps(template),
            Parameters=[{"ParameterKey": k, "ParameterValue": v} for k, v in parameters.items()],
        )

    return create
