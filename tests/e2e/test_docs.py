"""The docs say what the code does."""

import re
import shlex

import pytest

from entitlements.core.catalog import parse_catalog
from entitlements.handlers import HANDLERS
from tests.support.command import ROOT, dev
from tests.support.stripe_events import sub, updated

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    fenced = re.findall(r"(?ms)^```(\w*)\n(.*?)^```", (ROOT / "docs" / page).read_text())
    return [text for kind, text in fenced if kind == language]


def test_the_integration_examples_run(stack, url, sql, monkeypatch):
    monkeypatch.setenv("ENTITLEMENTS_URL", url)
    examples = {}
    for block in blocks("integrating.md", "python"):
        exec(block, examples)

    stack.environ["EVENT_BUS_NAME"] = "bus"
    stack.deliver(updated(sub(customer="cus_NffrFeUfNV2Hib")))
    examples["on_change"](sql("SELECT detail FROM outbox")[0])
    assert examples["status_for_export"]("org_42") == 200


def test_the_commands_for_the_local_stack_run(folder):
    lines = (blocks("local.md", "sh")[0] + blocks("integrating.md", "sh")[0]).splitlines()
    with dev(folder) as running:
        for line in lines:
            done = running.run(*shlex.split(line)[1:])
            assert done.returncode == 0, done.stderr


def test_the_catalog_example_and_the_event_types_are_real():
    assert "pro" in parse_catalog(blocks("reference.md", "toml")[0].encode(), "reference.md").plans
    assert blocks("deploying.md", "")[0].split() == list(HANDLERS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
