"""Tests of what we assume about Stripe.

They run on the simulator, or with `--sandbox` on a real sandbox. So a test here uses only the SDK
and our own functions, and never the simulator's state.
"""

import os
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
import stripe

from entitlements.client import EntitlementsClient
from entitlements_tools.local_stack.logs import NO_METRICS
from entitlements_tools.loopback import listen, serve
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.api import stripe_api
from tests.support.sandbox import ORG, Sandbox, Shop, Subscriber
from tests.support.sandbox_target import STRIPE_HOST, Target, given_target

GIVEN = pytest.StashKey[Target]()
SECONDS_BETWEEN_REQUESTS = 1 / 20  # a sandbox allows 25 requests a second in all
PATIENCE_SECONDS = 120  # for a clock to be ready, or an event to be listed


def pytest_addoption(parser):
    parser.addoption("--sandbox", action="store_true", help="use STRIPE_SANDBOX_KEY's sandbox")


def pytest_configure(config):
    if config.getoption("sandbox", False):
        config.stash[GIVEN] = given_target(os.environ)


def pytest_collection_modifyitems(config, items):
    here = Path(__file__).parent
    if GIVEN in config.stash and not all(each.path.is_relative_to(here) for each in items):
        raise pytest.UsageError("--sandbox is only for tests/sandbox. No other may reach Stripe.")


def pytest_terminal_summary(terminalreporter):
    for report in terminalreporter.getreports("passed"):
        if said := dict(report.user_properties).get("Stripe"):
            terminalreporter.line(f"STRIPE {report.nodeid} - {said}")


@pytest.fixture(scope="session")
def target(pytestconfig, nothing_leaves_this_machine):
    if GIVEN not in pytestconfig.stash:
        with serve(stripe_api(SimulatedStripe()), listen(0)) as base:
            yield Target("sk_test_simulator", base)
        return

    given, send = pytestconfig.stash[GIVEN], stripe.RequestsClient.request
    if given.is_stripe:
        nothing_leaves_this_machine.add(STRIPE_HOST)

    def paced(*arguments, **more):
        """Wait before each request, because all clients share the sandbox's rate limit."""
        time.sleep(SECONDS_BETWEEN_REQUESTS)
        return send(*arguments, **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stripe.RequestsClient, "request", paced)
        yield given
    nothing_leaves_this_machine.discard(STRIPE_HOST)


def _sandbox(target, cleanup):
    stripe.enable_telemetry = False
    sdk = stripe.StripeClient(
        target.key,
        base_addresses={"api": target.base},
        http_client=stripe.RequestsClient(),
        max_network_retries=2,
    )
    return Sandbox(sdk, cleanup, PATIENCE_SECONDS if target.is_stripe else 0)


@pytest.fixture(scope="session")
def shop(target):
    with ExitStack() as cleanup:
        yield Shop(_sandbox(target, cleanup))


@pytest.fixture
def sandbox(target):
    with ExitStack() as cleanup:
        yield _sandbox(target, cleanup)


@pytest.fixture
def stack(make_stack, target, shop, tmp_path, no_rate_limits, logs):
    """Start a stack with this run's catalog, and register ORG without a customer."""
    (tmp_path / "catalog.toml").write_text(shop.catalog())
    stack = make_stack(
        CATALOG_PATH=str(tmp_path / "catalog.toml"),
        **{"STRIPE_API_KEY": target.key, "STRIPE_BILLING_KEY": target.key} | target.restricted,
        STRIPE_API_BASE=target.base,
        **NO_METRICS,
    )
    stack.admin("migrate")
    stack.register(ORG)
    yield stack
    # pytest shows this output if the test fails. Only the logs have Stripe's error messages.
    print(*logs, sep="\n")


@pytest.fixture
def client(stack):
    """Return a client that calls the functions directly, so that a failure has its traceback."""
    direct = SimpleNamespace(call=lambda function, request: stack.functions[function](request))
    return EntitlementsClient(transport=direct, ttl=0)


@pytest.fixture
def subscriber(sandbox, stack, client):
    return Subscriber(sandbox, stack, client)


@pytest.fixture
def buyer(sandbox, stack):
    """Yield a function that returns the id of ORG's customer. Delete that customer afterwards."""

    def customer():
        return stack.read(ORG)["stripe_customer_id"]

    yield customer
    if id := customer():
        sandbox.delete_customer(id)


@pytest.fixture
def portal_settings(sandbox):
    """Return the changes that the portal's default configuration allows.

    Skip the test if there is none, because only the Dashboard can create it.
    """
    params = {"is_default": True, "expand": ["data.features.subscription_update.products"]}
    found = sandbox.v1.billing_portal.configurations.list(params).data
    if not found:
        pytest.skip("Save the customer portal's settings in the sandbox's Dashboard.")
    return found[0].to_dict(for_json=True)["features"]["subscription_update"]
