"""`entitlements connect`, against moto and the simulator."""

import json
import os
import pty
import subprocess

import pytest
from flask import request

from entitlements.handlers import HANDLERS
from entitlements_tools.stripe_simulator.account import READ_ONLY_KEY
from tests.support.command import COMMAND, entitlements

URL = "https://abc.execute-api.us-east-1.amazonaws.com/webhooks/stripe"
READ_KEY, SETUP_KEY = "rk_test_reads", "sk_test_setsUp"


@pytest.fixture
def more_secrets():
    return []


@pytest.fixture
def stored_secrets(aws, stack, url, monkeypatch, more_secrets, no_pauses):
    """Create a stack with the real one's outputs. Return a function that reads its two secrets."""
    secrets = aws("secretsmanager")
    outputs = {"WebhookUrl": URL}
    for name in ("StripeApiKeyArn", "StripeSigningSecretArn", *more_secrets):
        outputs[name] = secrets.create_secret(Name=name)["ARN"]
    template = {
        "Parameters": {"StripeLivemode": {"Type": "String", "Default": "false"}},
        "Resources": {"Topic": {"Type": "AWS::SNS::Topic"}},
        "Outputs": {name: {"Value": value} for name, value in outputs.items()},
    }
    aws("cloudformation").create_stack(StackName="mine", TemplateBody=json.dumps(template))
    monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", url)
    monkeypatch.setenv("STRIPE_API_BASE", stack.environ["STRIPE_API_BASE"])
    stack.environ["WEBHOOK_URL"] = URL
    stack.stripe.sell(stack.catalog)

    def value(name):
        try:
            return secrets.get_secret_value(SecretId=name)["SecretString"]
        except secrets.exceptions.ResourceNotFoundException:
            return None

    return lambda: (value("StripeApiKeyArn"), value("StripeSigningSecretArn"))


def connect(*answers, stack="mine"):
    done = entitlements("connect", "--stack", stack, typed="\n".join(answers))
    said = done.stdout + done.stderr
    assert not [word for word in ("Traceback", "whsec_sim", *filter(None, answers)) if word in said]
    return done.returncode, said


def test_it_sets_everything_up_and_a_second_run_changes_nothing(stored_secrets, stack):
    writers = set()
    stack.stripe.before_answer = lambda: (
        "endpoints" in request.path
        and request.method == "POST"
        and writers.add(request.headers["Authorization"])
    )
    code, said = connect(READ_KEY, SETUP_KEY)
    assert (code, "The endpoint is enabled" in said) == (0, True)
    first = key, secret = stored_secrets()
    assert (key, secret[:6], writers) == (READ_KEY, "whsec_", {f"Bearer {SETUP_KEY}"})

    assert (connect(READ_KEY, SETUP_KEY)[0], stored_secrets()) == (0, first)
    (endpoint,) = stack.stripe.webhook_endpoints
    assert (endpoint["url"], endpoint["enabled_events"]) == (URL, list(HANDLERS))


def test_it_completes_an_existing_endpoint_and_takes_its_secret(stored_secrets, stack):
    endpoint = {"id": "we_1", "url": f"{URL}?version=1", "status": "disabled", "livemode": False}
    stack.stripe.webhook_endpoints = [endpoint := endpoint | {"enabled_events": ["invoice.paid"]}]
    code, said = connect(READ_KEY, SETUP_KEY)
    assert (code, "needs the signing secret" in said) == (1, True)
    assert (endpoint["status"], endpoint["enabled_events"]) == (
        "enabled",
        ["invoice.paid", *HANDLERS],
    )
    assert (connect("", "", " whsec_theirs ")[0], stored_secrets()) == (
        0,
        (READ_KEY, "whsec_theirs"),
    )


@pytest.mark.parametrize(
    ("answers", "status", "complaint"),
    [
        (["pk_test_public"], None, "not a Stripe API key"),
        (["rk_live_wrongMode"], None, "calls for a test key"),
        ([SETUP_KEY, SETUP_KEY], None, "must not be the stored key"),
        ([READ_KEY, SETUP_KEY], 403, "may not read /v1/subscriptions"),
    ],
)
def test_a_wrong_key_is_named_and_nothing_is_stored(
    stored_secrets, stack, answers, status, complaint
):
    stack.stripe.before_answer = lambda: status
    code, said = connect(*answers)
    assert (code, complaint in said, stored_secrets()) == (1, True, (None, None))


def test_a_stack_that_does_not_exist(stored_secrets):
    code, said = connect(stack="typo")
    assert (code, "Could not read the stack typo" in said) == (1, True)


def test_a_terminal_does_not_echo_the_keys(stored_secrets):
    terminal, theirs = pty.openpty()
    process = subprocess.Popen(
        [COMMAND, "connect", "--stack", "mine"],
        **dict.fromkeys(("stdin", "stdout", "stderr"), theirs),
        start_new_session=True,
    )
    os.close(theirs)
    shown = b""
    for prompt, key in (
        (b"Read-only key: ", READ_KEY),
        (b"Set-up key: ", SETUP_KEY),
        (b"payments", ""),
    ):
        while prompt not in shown:
            shown += os.read(terminal, 4096)
        os.write(terminal, f"{key}\n".encode())
    assert process.wait(60) == 0
    os.close(terminal)
    assert (b"_test_" in shown, stored_secrets()[0]) == (False, READ_KEY)


def test_keys_that_were_swapped_are_not_stored(stored_secrets, stack):
    stack.stripe.before_answer = lambda: (
        403 if request.method == "POST" and READ_KEY in request.headers["Authorization"] else None
    )
    assert (connect(SETUP_KEY, READ_KEY)[0], stored_secrets()) == (1, (None, None))


def test_a_run_that_lost_a_new_endpoints_secret_asks_for_it_and_keeps_the_others(
    stored_secrets, stack, aws
):
    aws("secretsmanager").put_secret_value(
        SecretId="StripeSigningSecretArn", SecretString="whsec_a"
    )
    stack.stripe.before_answer = lambda: 400 if request.method == "POST" else None
    assert connect(READ_KEY, SETUP_KEY)[0] == 1  # the endpoint was made, but its answer is lost
    stack.stripe.before_answer = lambda: None
    assert "needs the signing secret" in connect(READ_KEY, SETUP_KEY)[1]
    assert (connect(READ_KEY, SETUP_KEY, "whsec_b")[0], stored_secrets()[1]) == (
        0,
        "whsec_a,whsec_b",
    )


@pytest.mark.parametrize("more_secrets", [["StripeBillingKeyArn"]])
def test_a_stack_with_billing_gets_a_key_that_can_write(stored_secrets, aws):
    assert "may not write Customers" in connect(READ_KEY, SETUP_KEY, READ_ONLY_KEY)[1]
    assert "must not be the webhook's key" in connect("", "", "", READ_KEY)[1]
    assert connect("", "", "", "rk_test_writes")[0] == 0
    found = aws("secretsmanager").get_secret_value(SecretId="StripeBillingKeyArn")
    assert found["SecretString"] == "rk_test_writes"
