"""The functions as deployed: the template's variables, secrets in moto, their own roles, TLS."""

import runpy

import pytest

from entitlements_tools.local_stack.functions import Context, LocalFunction
from entitlements_tools.paths import FUNCTIONS as FOLDER
from tests.support.deployment import cloudformation, deployment, tls_proxy
from tests.support.stripe_events import SECRET


@pytest.fixture
def database(new_database):
    return new_database("template0")


@pytest.fixture
def database_url(postgres, database):
    return postgres.superuser_url(database)


@pytest.fixture
def parameters():
    """The template's parameters. A test that wants others overrides or parametrizes this."""
    return {}


@pytest.fixture
def deployed(postgres, database, aws, tmp_path, parameters):
    with tls_proxy(postgres, database, tmp_path) as overrides:
        yield deployment(postgres, database, aws("secretsmanager"), overrides, parameters)


@pytest.fixture
def migrator(deployed, monkeypatch, logs):
    for name, value in deployed.environment("migrate").items():
        monkeypatch.setenv(name, value)
    handler = runpy.run_path(str(FOLDER / "migrate" / "app.py"))["lambda_handler"]
    return lambda event, seconds=840: handler(event, Context(seconds))


@pytest.fixture
def fresh_stack(deployed, migrator, make_stack):
    """A stack that has just been deployed, so Stripe's secrets are not stored yet."""
    migrator({"action": "migrate"})
    stack = make_stack()
    deployed.overrides["STRIPE_API_BASE"] = stack.environ["STRIPE_API_BASE"]
    stack.environments = {name: deployed.environment(name) for name in deployed.functions}
    stack.functions = {name: LocalFunction(name, env) for name, env in stack.environments.items()}
    return stack


@pytest.fixture
def stack(fresh_stack, deployed):
    deployed.store("StripeSigningSecret", SECRET)
    deployed.store("StripeApiKey", "rk_test_first")
    if "billing" in deployed.functions:
        deployed.store("StripeBillingKey", "rk_test_writes")
    fresh_stack.register("org_1", "cus_1")
    return fresh_stack


@pytest.fixture
def ask(migrator):
    with cloudformation() as (event, answers):

        def ask(*request, seconds=840, **properties):
            migrator(event(*request, **properties), seconds)
            answer = answers.pop()
            assert not answers
            assert (answer["PhysicalResourceId"], answer["RequestId"]) == ("migrations", "request")
            return answer["Status"], answer["Reason"]

        yield ask
