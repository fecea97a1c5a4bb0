"""Both examples, against the local stack."""

import ast
import html
import os
import re
import shutil
import signal
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest
import requests
from fastapi.testclient import TestClient
from playwright.sync_api import expect

from entitlements.client import EntitlementsClient, ServiceUnavailable
from entitlements.testing import FakeClient
from entitlements_tools.loopback import free_port
from entitlements_tools.state_folder import PORT_FILE
from examples.fastapi_app.app import create_app
from examples.fastapi_app.people import People
from examples.fastapi_app.wording import day
from tests.support.command import ROOT
from tests.support.races import eventually
from tests.support.stripe_events import ORG, sub, updated


@pytest.fixture
def port():
    """Return a free port for the application, whose next port is free too."""
    return next(each for each in iter(free_port, None) if free_port(each + 1) == each + 1)


@pytest.fixture
def application(folder, port):
    """Start the example as `make example` does, but from a copy, to keep the checkout clean."""
    copy = folder / "examples/fastapi_app"
    shutil.copytree(ROOT / "examples/fastapi_app", copy, ignore=shutil.ignore_patterns(".*"))
    command = [sys.executable, "-m", "examples.fastapi_app.run", str(port)]
    process = subprocess.Popen(command, cwd=folder)

    def is_up():
        assert process.poll() is None
        try:
            return requests.get(f"http://127.0.0.1:{port}").ok
        except requests.ConnectionError:
            return False

    try:
        eventually(is_up, 90)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
        (copy / ".entitlements").rename(folder / ".entitlements")  # for `folder` to clean up


FIELDS = [("subscription", 'name="subscription" '), ("price", "<option ")]


def test_the_application_sells_gates_and_counts(application):
    def post(path):
        return requests.post(application + path)

    assert "$20.00" in requests.get(application).text
    assert requests.get(f"{application}/export").status_code == 402
    assert [post(f"/people/{name}/invite").status_code for name in ("ann", "bob")] == [200, 402]
    assert [post("/search").status_code for _ in range(4)] == [200, 200, 200, 429]

    checkout = post("/billing/order?plan=pro&quantity=3").url
    assert "Total: 60.00 USD" in requests.get(checkout).text
    for _ in range(2):  # a double click
        assert "You are on Pro" in requests.post(checkout, {"action": "succeed", "delay": 60}).text
    assert requests.get(f"{application}/export").ok
    assert "ann: member" in post("/people/ann/accept").text
    assert (post("/people/bob/invite").ok, post("/search").ok) == (True, True)
    assert "2 of 3 seats" in requests.get(f"{application}/billing").text

    portal = post("/billing/portal")
    form = {name: re.search(rf'{near}value="([^"]+)"', portal.text)[1] for name, near in FIELDS}
    requests.post(portal.url, form | {"quantity": 4, "delay": 60})
    assert "2 of 4 seats" in requests.get(f"{application}/billing").text  # the webhook is delayed


def test_a_downgrade_lands_when_the_inspector_on_the_next_port_ends_the_period(application, port):
    def order(query):
        page = requests.post(f"{application}/billing/order?{query}").text
        action = re.search(r'action="([^"]+/billing/confirm[^"]+)"', page)[1]
        return requests.post(html.unescape(action)).text

    checkout = requests.post(f"{application}/billing/order?plan=team&quantity=3").url
    requests.post(checkout, {"action": "succeed"})
    assert "changes to Pro with 2 seats" in order("plan=pro&quantity=2")

    before = datetime.now(UTC)
    asked = {"scenario": "renew", "organization_id": "acme"}
    requests.post(f"http://127.0.0.1:{port + 1}/inspector/play", json=asked).raise_for_status()
    page = requests.get(f"{application}/billing").text
    assert ("You are on Pro" in page, "changes to" in page) == (True, False)
    days = [day(before + timedelta(days=30, minutes=late)) for late in (0, 5)]  # near midnight
    assert any(f"<strong>$40.00</strong> on {each}" in page for each in days)
    assert "<strong>$60.00</strong>" in order("quantity=3")

    cap = {"organization_id": "acme", "limit": "seats", "value": 3, "reason": "a contract"}
    adjust = f"http://127.0.0.1:{port + 1}/inspector/adjust/override"
    requests.post(adjust, json=cap).raise_for_status()
    assert "is limited to 3 seats" in requests.post(f"{application}/billing/order?quantity=4").text


def test_a_service_that_hangs_is_asked_for_one_read_and_nothing_more(tmp_path):
    fake = FakeClient(ROOT / "examples/fastapi_app/catalog.toml")
    asked = []

    class Hanging:
        def call(self, function, request):
            asked.append(function)
            if function == "register":
                return fake.register("acme").model_dump(mode="json")
            raise ServiceUnavailable("No reply came.")

    app = create_app(EntitlementsClient(transport=Hanging()), People(tmp_path / "people"))
    assert TestClient(app).get("/billing").status_code == 503
    assert asked == ["register", "read"]


@pytest.fixture
def page(browser):
    """Open a page that is as narrow as a small phone."""
    return browser.new_context(viewport={"width": 320, "height": 640}).new_page()


@pytest.mark.slow
def test_a_customer_buys_changes_pays_and_leaves(page, application, folder, tmp_path):
    """This test leaves a screenshot of each step in pytest's temporary folder."""
    steps = count(1)

    def click(label, then_says):
        page.get_by_text(label, exact=True).filter(visible=True).click()
        expect(page.locator("body")).to_contain_text(then_says, use_inner_text=True, timeout=20_000)
        page.screenshot(path=tmp_path / f"{next(steps):02}.png", full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth") == 320

    def pay_the_invoice(then_says):
        with page.expect_popup() as opened:
            page.get_by_text("Pay the invoice").click()
        opened.value.get_by_role("button", name="Pay").click()
        expect(opened.value.locator("body")).to_contain_text("is paid", timeout=20_000)
        opened.value.close()
        click("I have paid", then_says)

    page.goto(application)
    click("Yearly", "$200.00")
    click("Monthly", "$20.00")
    click("Choose Pro", "pro_monthly")
    page.get_by_label("Later payments").select_option(label="a card that is declined")
    click("Pay", "You are on Pro")

    click("Add a seat", "Pro with 2 seats, paid monthly")
    click("Confirm and pay", "Your card was declined")
    click("Billing", "You have an open invoice")
    pay_the_invoice("Pro, 2 seats")

    click("Card and invoices", "Manage billing")
    page.get_by_label("Later payments").select_option(label="a card that works")
    click("Save the payment method", "Manage billing")
    click("Return to the application", "Pro, 2 seats")
    click("Remove a seat", "You keep what you have paid for")
    click("Confirm", "changes to Pro with 1 seat, for $20.00 per month")
    click("Pricing", "changes to Pro with 1 seat")
    click("Undo this change", "Your next payment is $40.00")

    click("Buy add-on", "and Priority support, paid monthly")
    click("Confirm and pay", "Your next payment is $45.00")
    click("Change plan", "Pricing")
    click("Choose Team", "Team with 2 seats")
    click("Confirm and pay", "You are on Team")
    click("Pay yearly", "due now")
    click("Confirm and pay", "Your next payment is $850.00")
    click("Remove add-on", "without Priority support")
    expect(page.locator("body")).to_contain_text("$0.00 due now")
    click("Confirm", "changes to Team with 2 seats, for $800.00 per year")

    click("Cancel subscription", "You keep your plan")
    click("Yes, cancel", "Your subscription ends on")
    click("Resume subscription", "Your next payment")

    def trigger(scenario):
        port = (folder / "examples/fastapi_app" / PORT_FILE).read_text()
        asked = {"scenario": scenario, "organization_id": "acme"}
        requests.post(f"http://127.0.0.1:{port}/trigger", json=asked).raise_for_status()
        page.goto(f"{application}/billing/back")

    for scenario, plan in (("payment-fails", "Team"), ("unpaid", "Free")):
        trigger(scenario)
        click("Billing", f"You are on {plan}")
        click("People", "Your last payment failed")
    with page.expect_popup() as opened:
        page.get_by_text("Pay the invoice").click()
    expect(opened.value).to_have_url(re.compile("/invoice/|/manage/"), timeout=20_000)
    trigger("recover")
    click("Billing", "You are on Team")
    expect(page.locator("body")).not_to_contain_text("payment failed")


def test_it_imports_no_stripe():
    for module in (ROOT / "examples/fastapi_app").glob("*.py"):
        assert not re.search(r"(import|from) stripe", module.read_text())


def test_its_gating_and_usage_take_25_lines():
    """Count each line of a simple statement, or of a block's head, that uses the library."""
    source = (ROOT / "examples/fastapi_app/app.py").read_text()
    ours = re.compile(r"client|Entitle|LimitReached|spent|error")
    lines = {number for number, line in enumerate(source.splitlines(), 1) if ours.search(line)}
    for node in ast.walk(ast.parse(source)):
        if (isinstance(node, ast.FunctionDef) and node.name == "refuse") or (
            isinstance(node, ast.stmt)
            and not hasattr(node, "body")
            and ours.search(ast.unparse(node))
        ):
            lines |= set(range(node.lineno, node.end_lineno + 1))
    assert (10 < len(lines) <= 25, "stripe" in source.lower()) == (True, False)


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("npm") or os.getenv("NODE_REQUIRED")),
    reason="the TypeScript example needs Node and npm",
)
def test_the_typescript_gate(stack, url, tmp_path):
    copy = tmp_path / "examples/typescript"
    shutil.copytree(
        ROOT / "examples/typescript", copy, ignore=shutil.ignore_patterns("node_modules")
    )
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    for command in ("ci --prefer-offline --no-audit --ignore-scripts", "run build"):
        subprocess.run(["npm", *command.split()], cwd=copy, check=True)

    stack.deliver(updated(sub()))
    key = stack.admin("create_key", name="node", scopes=["read"])["key"]
    script = f"""
        import {{ gate }} from "./dist/gate.js";
        for (const [key, id, feature] of [
            ["{key}", "{ORG}", "export"], ["{key}", "{ORG}", "sso"],
            ["{key}", "nobody", "sso"], ["wrong", "{ORG}", "export"],
        ]) console.log(await gate("{url}", key)(id, feature).then(String, () => "throws"));
    """
    said = subprocess.check_output(
        ["node", "--input-type=module", "-e", script], cwd=copy, text=True
    )
    assert said.split() == ["true", "false", "throws", "throws"]
