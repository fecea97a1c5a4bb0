"""The operators' commands, over Lambda's Invoke API."""

import json
import os
import pty
import subprocess

import pytest

from tests.support.command import COMMAND, entitlements
from tests.support.stripe_events import CUSTOMER, ORG, T0, WITH_GOLD, row, sub, updated


@pytest.fixture
def run(url):
    def run(*arguments, exits=0):
        done = entitlements(*arguments, "--port", url.rpartition(":")[2])
        assert done.returncode == exits, done.stdout + done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout + done.stderr

    return run


def test_adopting_an_account(stack, run, tmp_path, sql):
    file = tmp_path / "orgs.csv"
    lines = ["org,customer", *(f"{n:05},cus_n{n}" for n in range(1001))]
    file.write_text("\n".join([*lines, f"late,{CUSTOMER}", "worse,nonsense"]))
    refusal = run("import", file, exits=3)
    assert f"orgs.csv:1003: Customer {CUSTOMER} belongs to" in refusal
    assert "orgs.csv:1004: stripe_customer_id" in refusal
    assert len(sql("SELECT FROM organizations")) == 1

    file.write_text("\n".join(lines))
    assert run("import", file, "--json")["registered"] == 1001
    stack.stripe.put(sub(customer="cus_n7"), T0)
    assert "plan: free -> pro" in run("reconcile", "--dry-run", exits=3)
    assert run("reconcile", "--json")["drifted"] == 1
    assert "0 differ" in run("reconcile", "--dry-run")
    assert "Subscription sub_A is active, which gives pro" in run("explain", "00007")


def test_mending_a_failure(stack, run, use_catalog):
    stack.deliver(updated(sub(plan="gold")))
    assert "gold_monthly" in run("failures", exits=3)
    assert "1 still failing" in run("replay", exits=3)
    assert "entitlements replay" in run("doctor", exits=3)
    use_catalog(WITH_GOLD)
    assert run("replay", "--json")["succeeded"][0]["outcome"] == "applied"
    assert run("failures", "--json") == {"count": 0, "failed_events": []}
    assert run("migrate", "--json")["applied"] == run("sweep", "--json")["confirmed"] == []


def test_registering_and_removing(run):
    odd = "[bold]a[/b] 100%"
    assert odd in run("register", odd, "cus_2")
    assert "belongs to organization" in run("register", "other", "cus_2", exits=1)
    assert "Remove" in run("remove", odd, exits=1)  # nobody answers the question
    run("remove", odd, "--yes")
    assert "Register it first" in run("show", odd, exits=1)


def test_a_deployed_stack_is_reached_with_the_usual_aws_settings(stack, url, tmp_path):
    config = tmp_path / "config"
    config.write_text(
        "[profile ops]\nregion = eu-west-1\naws_access_key_id = a\naws_secret_access_key = b\n"
    )
    aws = {"AWS_CONFIG_FILE": str(config), "AWS_ENDPOINT_URL": url}
    done = entitlements("show", ORG, "--stack", "prod", "--profile", "ops", "--json", env=aws)
    assert json.loads(done.stdout) == stack.read(ORG)

    for arguments, message in (
        (["--stack", "prod", "--profile", "nobody"], "nobody"),
        (["--stack", "prod"], "Could not invoke prod-read"),
        (["--stack", ""], "--stack with a name"),
        (["--profile", "ops"], "need --stack"),
    ):
        done = entitlements("show", ORG, *arguments)
        assert (done.returncode, message in done.stderr) == (1, True)


def test_a_terminal_gets_a_progress_bar_and_json_stays_clean(stack, url):
    stack.stripe.put(sub(), T0)
    ours, theirs = pty.openpty()
    command = [COMMAND, "reconcile", "--json", "--port", url.rpartition(":")[2]]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    )
    drawn = os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    assert (json.loads(done.stdout)["drifted"], row(stack, "plan")) == (1, "pro")
    assert b"Subscriptions" in drawn


def test_granting_and_revoking(stack, run):
    made = run("grant", ORG, "team", "--reason", "pilot", "--expires", "2099-01-31", "--json")
    assert made["grant"]["expires_at"] == "2099-01-31T00:00:00Z"
    assert "grant: none -> team until 2099" in run("explain", ORG)
    assert "30d" in run("grant", ORG, "pro", "--reason", "x", "--expires", "01/02/27", exits=2)
    assert "revoked: 1" in run("revoke", ORG)
    assert row(stack, "effective_plan") == "free"
