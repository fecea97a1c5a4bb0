"""The docs say what the code does."""

import asyncio
import os
import re
import shlex
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import get_args

import pytest
import requests

from entitlements.billing.reasons import Reason
from entitlements.client import Answer, EntitlementsClient, Summary
from entitlements.core.catalog import parse_catalog
from entitlements.handlers import HANDLERS
from entitlements_tools.stripe_simulator import objects
from tests.support.billing import SHIPPED
from tests.support.command import ROOT, entitlements
from tests.support.stripe_events import sub, updated

PAGES = sorted(
    page for folder in ("", "docs/", "examples/", "tests/") for page in ROOT.glob(f"{folder}*.md")
)


def blocks(page, language):
    fenced = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", (ROOT / "docs" / page).read_text())
    return [text for kind, text in fenced if kind == language]


def test_the_tutorial(stack, url, run, use_catalog, tmp_path, capsys):
    _, init, check, _, failing = blocks("tutorial.md", "sh")
    gate, upgrade = (
        each.replace("http://127.0.0.1:4242", url) for each in blocks("tutorial.md", "python")
    )

    def output_of(script):
        exec(script, {})
        return capsys.readouterr().out.splitlines()[-1]

    assert entitlements(*init.split()[1:], cwd=tmp_path).returncode == 0
    use_catalog(blocks("tutorial.md", "toml")[0])
    assert "reports, sso" in entitlements(*check.split()[1:], cwd=tmp_path).stdout
    stack.stripe.sell(stack.catalog)
    said = [output_of(gate)]
    assert "my-team" in requests.post(output_of(upgrade), {"action": "succeed"}).text
    said.append(output_of(gate))
    for line in failing.splitlines():
        run(*line.split()[1:])
    assert output_of(gate) == said[0] != said[1]
    assert all(f"`{each}`" in (ROOT / "docs/tutorial.md").read_text() for each in said)


def test_the_reference_lists_every_field_of_the_answer():
    section = (ROOT / "docs/reference.md").read_text().partition("### The answer")[2]
    assert [name for name in Answer.model_fields if f"`{name}`" not in section] == []


def test_the_integration_examples_run(stack, url, sql, monkeypatch):
    monkeypatch.setenv("ENTITLEMENTS_URL", url)
    examples = {}
    for block in blocks("integrating.md", "python"):
        exec(block, examples)

    with ThreadPoolExecutor() as pool:  # Playwright may hold this thread's event loop
        assert pool.submit(asyncio.run, examples["create_project"]("org_42", "a")).result() == 0
    stack.environ["EVENT_BUS_NAME"] = "bus"
    stack.deliver(updated(sub(customer="cus_NffrFeUfNV2Hib")))
    examples["on_change"](sql("SELECT detail FROM outbox")[0])
    assert examples["site"].test_client().get("/org_42/export").status_code == 200


def test_the_billing_example_runs(stack, url, monkeypatch):
    monkeypatch.setenv("ENTITLEMENTS_URL", url)
    stack.stripe.sell(stack.catalog)
    exec("\n".join(blocks("billing.md", "python")), example := {})
    assert example["prices"].plans["pro"]
    assert (example["plan"], example["url"].kind, len(stack.stripe.sessions)) == (
        "free",
        "portal",
        1,
    )


def test_the_examples_of_changes_run(stack, url, no_rate_limits):
    client = EntitlementsClient(endpoint_url=url)
    stack.stripe.sell(stack.catalog)
    client.register("org_42")
    requests.post(client.checkout("org_42", "pro", success_url=url), {"action": "succeed"})
    more, fewer, joining = blocks("subscriptions.md", "python")
    exec(more + fewer, {"client": client})
    client.set_claims("org_42", "seats", list("abcdef"))
    exec(joining, example := {"client": client})
    assert (example["seats"].allowed, example["seats"].limit) == (True, 7)


def test_the_docs_say_what_to_show_for_each_reason_and_list_each_field_of_a_summary():
    for page, names in (("billing", get_args(Reason)), ("subscriptions", Summary.model_fields)):
        text = (ROOT / f"docs/{page}.md").read_text()
        assert [name for name in names if not re.search(f"(?m)^\\| [^|]*`{name}`", text)] == []


def test_the_usage_examples_run(stack, url, monkeypatch):
    monkeypatch.setenv("ENTITLEMENTS_URL", url)
    exec("\n".join(blocks("usage.md", "python")), {})
    assert stack.usage("status", "org_42")["usage"]["seats"]["used"] == 1


def test_the_examples_of_purchases_run(stack, url, run, use_catalog, monkeypatch):
    monkeypatch.setenv("ENTITLEMENTS_URL", url)
    use_catalog(SHIPPED + blocks("purchases.md", "toml")[0])
    stack.stripe.sell(stack.catalog)
    exec(blocks("purchases.md", "python")[0], example := {})
    requests.post(example["url"], {"action": "succeed"}, allow_redirects=False)
    run(*shlex.split(blocks("purchases.md", "sh")[0])[1:])
    assert example["client"].status("org_42")["api_calls"].remaining == 1600


def test_the_http_and_testing_examples_run(stack, url, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # so that a developer's catalog.toml is not found
    monkeypatch.setenv("API_URL", url)
    monkeypatch.setenv("API_KEY", stack.admin("create_key", name="k", scopes=["register"])["key"])
    exec(blocks("http-api.md", "python")[0], {})
    exec(blocks("testing.md", "python")[0], example := {})
    assert (stack.read("org_42")["plan"], example["client"].outage) == ("free", True)


def test_the_commands_for_the_local_stack_run(run):
    lines = (blocks("local.md", "sh")[0] + blocks("integrating.md", "sh")[0]).splitlines()
    for line in lines:
        assert run(*shlex.split(line)[1:])


def test_the_catalog_example_and_the_event_types_are_real():
    assert "pro" in parse_catalog(blocks("reference.md", "toml")[0].encode(), "reference.md").plans
    assert blocks("deploying.md", "")[0].split() == list(HANDLERS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def run_with_stubs(shell, script, folder, **stubs):
    """Runs a doc's commands. Each stub is a program that writes its arguments to a log."""
    for name, body in stubs.items():
        (folder / name).write_text(
            f'#!/bin/sh\n(IFS="|"; echo "{name}|$*") >> {folder}/log\n{body}'
        )
        (folder / name).chmod(0o755)
    path = f"{folder}:{os.environ['PATH']}"
    subprocess.run([shell, "-ec", script], env={"PATH": path}, stdin=subprocess.DEVNULL, check=True)
    return [line.split("|") for line in (folder / "log").read_text().splitlines()]


@pytest.mark.parametrize("shell", ["bash", "zsh"])
@pytest.mark.parametrize(("machine", "arch"), [("x86_64", "x86_64"), ("aarch64", "arm64")])
def test_the_sam_local_recipe(tmp_path, shell, machine, arch):
    if not shutil.which(shell):
        pytest.skip(f"{shell} is not installed")
    recipe = blocks("local.md", "sh")[1]
    calls = run_with_stubs(
        shell, recipe, tmp_path, sam="", entitlements="", uname=f"echo {machine}"
    )
    sam = [call for call in calls if call[0] == "sam"]
    assert [f"Architecture={arch}" in call for call in sam] == [True] * 6
    assert sam[-1][:3] + sam[-1][-3:] == [
        "sam",
        "local",
        "invoke",
        "WebhookFunction",
        "--event",
        "-",
    ]


def test_the_sandbox_walk_keeps_the_read_only_key_from_stripes_cli(tmp_path):
    calls = run_with_stubs(
        "bash",
        "\n".join(blocks("stripe-sandbox.md", "sh")),
        tmp_path,
        make="",
        stripe='test -z "$STRIPE_API_KEY" && echo whsec_cli',
        entitlements='test "$1" != dev || test "$STRIPE_WEBHOOK_SECRETS" = whsec_cli',
    )
    (listen,) = (call for call in calls if "--forward-to" in call)
    assert set(listen[listen.index("--events") + 1].split(",")) <= HANDLERS.keys()
    assert any("transfer_lookup_key=true" in call for call in calls)


MODELS = re.split(r"(?m)^## ", (ROOT / "docs/modelling-plans.md").read_text())[1:-1]


@pytest.mark.parametrize("section", MODELS, ids=lambda text: text.partition("\n")[0])
def test_each_way_to_model_plans_works(stack, run, use_catalog, section):
    use_catalog(re.search(r"(?s)```toml\n(.*?)```", section)[1])
    free = stack.register("acme", "cus_acme")["limits"]
    if claim := re.search(r"Buying (.*) gives `(\w+)` = (\d+)", section):
        bought = re.findall(r"`(\w+)` \S (\d+)", claim[1])
        items = [objects.item(objects.price(key), int(count), 0) for key, count in bought]
        stack.deliver(updated(sub(customer="cus_acme", items=items)))
        assert stack.read("acme")["limits"][claim[2]] == int(claim[3])
        return
    answers = []
    for line in re.findall(r"(?m)^entitlements (.*)", section):
        run(*shlex.split(line))
        answers.append(stack.read("acme"))
    assert answers[0]["on_hold"] or answers[0]["limits"] != free
    assert all(one != other for one, other in pairwise(answers))
