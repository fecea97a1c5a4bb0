"""Both examples, against the local stack."""

import ast
import os
import re
import shutil
import signal
import subprocess
import sys

import pytest
import requests

from entitlements_tools.loopback import free_port
from tests.support.command import ROOT
from tests.support.races import eventually
from tests.support.stripe_events import ORG, sub, updated


@pytest.fixture
def application(folder):
    """As `make example` starts it, but on a copy, so that its data stays out of the checkout."""
    copy = folder / "examples/fastapi_app"
    shutil.copytree(ROOT / "examples/fastapi_app", copy, ignore=shutil.ignore_patterns(".*"))
    port = free_port()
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


def test_the_application_sells_gates_and_counts(application):
    def post(path):
        return requests.post(application + path)

    assert "Your plan" in requests.get(application).text
    assert requests.get(f"{application}/export").status_code == 402
    assert [post(f"/people/{name}/invite").status_code for name in ("ann", "bob")] == [200, 402]
    assert [post("/search").status_code for _ in range(4)] == [200, 200, 200, 429]

    checkout = post("/upgrade/pro").url
    assert "You are on pro" in requests.post(checkout, {"action": "succeed", "delay": 60}).text
    assert requests.get(f"{application}/export").ok
    assert "ann: member" in post("/people/ann/accept").text
    assert (post("/people/bob/invite").ok, post("/search").ok) == (True, True)
    assert "2 of 3 seats" in requests.get(f"{application}/billing").text
    assert "pro_monthly" in post("/billing").text


def test_its_entitlements_take_25_lines_and_no_stripe():
    """Counted: every line of a simple statement, or of a block's head, that uses the library."""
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
