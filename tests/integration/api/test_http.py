"""Keys, routes and errors of the HTTP API."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from entitlements.api import keys
from entitlements.api.routes import ROUTES
from entitlements.client import (
    ConfigurationError,
    EntitlementsClient,
    InvalidRequest,
    ServiceUnavailable,
)
from entitlements_tools.local_stack.gateway import http_event
from tests.support.command import ROOT
from tests.support.keep_alive import keeping_alive
from tests.support.relay import relay_to
from tests.support.stripe_events import ORG, sub, updated

ANSWER = f"/v1/organizations/{ORG}"


def error(response):
    assert response.json().keys() == {"error", "message"}
    return response.status_code, response.json()["error"]


def test_the_answer_is_the_read_functions_and_has_an_etag(stack, http):
    first = http(ANSWER)
    assert first.json() == stack.read(ORG)
    unless_same = {"If-None-Match": f'"other", W/{first.headers["ETag"]}'}
    again = http(ANSWER, headers=unless_same)
    assert (again.status_code, again.content) == (304, b"")
    stack.admin("grant", organization_id=ORG, plan="team", reason="pilot", actor="sales")
    assert http(ANSWER, headers=unless_same).json()["effective_plan"] == "team"
    assert not [name for name in first.headers if name.lower().startswith("access-control")]


def test_every_id_that_register_takes_can_be_read(stack, http, key):
    for id in ("a/b", "/a//b/", "é 名 😀", "100%", "a%2Fb", "a?b#c", 'x"\\', "+", "😀" * 255):
        assert http("/v1/organizations", {"organization_id": id}).status_code == 200
        assert http(f"/v1/organizations/{quote(id, safe='')}").json()["organization_id"] == id
        # API Gateway decodes the path, and hands the id over as a parameter.
        event = http_event("GET", f"/v1/organizations/{id}", {"Authorization": f"Bearer {key}"})
        answer = stack.functions["api"](event | {"pathParameters": {"organization_id": id}})
        assert json.loads(answer["body"])["organization_id"] == id


def test_each_route_needs_its_scope(stack, http):
    for scope in ("read", "register", "usage", "billing"):
        key = stack.admin("create_key", name=scope, scopes=[scope])["key"]
        for route in ROUTES:
            path = route.path.format(organization_id=ORG)
            status = http(path, {} if route.method == "POST" else None, key).status_code
            assert (status == 403) == (route.function != scope), route


def test_a_stranger_learns_nothing_and_costs_one_query_at_most(stack, http, database_url, logs):
    wrong = "ek_" + "0" * 64
    with relay_to(database_url) as relay:
        stack.environ["DATABASE_URL"] = relay.url
        http(ANSWER)
        for key, queries in ((wrong, 1), ("", 0), ("ek_' OR 1=1", 0)):
            relay.sent.clear()
            known = http(ANSWER, key=key)
            assert (error(known), len(relay.sent)) == ((401, "unauthorized"), queries)
            assert known.content == http("/v1/organizations/nobody", key=key).content
        stack.stop()
    assert wrong not in str(logs)


def test_a_key_is_shown_once_stored_hashed_and_stops_after_it_is_revoked(
    stack, http, key, url, sql, logs, monkeypatch
):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(keys, "time", SimpleNamespace(monotonic=lambda: clock.now))
    assert http(ANSWER).ok
    assert key[3:] not in str([sql("SELECT k::text FROM api_keys k"), stack.admin("keys")])
    for action, more in (
        ("create_key", {"name": "tests", "scopes": ["read"]}),
        ("revoke_key", {"name": key}),
    ):
        with pytest.raises(InvalidRequest, match="tests"):
            stack.admin(action, **more)
    with pytest.raises(InvalidRequest, match="scopes"):
        stack.admin("create_key", name="root", scopes=["admin"])
    stack.admin("revoke_key", name="tests")
    clock.now += 30
    with pytest.raises(ConfigurationError, match="revoked"):
        EntitlementsClient.over_http(url, key).get(ORG)
    assert key[3:] not in str(logs)


def test_errors(stack, http, sql):
    register = "/v1/organizations"
    assert error(http(f"{register}/nobody")) == (404, "entitlement_not_found")
    assert error(http(register, {"organization_id": "b", "stripe_customer_id": "cus_1"}))[0] == 409
    for body in (b"", b"[]", b"\xff", b'{"organization_id": "\\ud800"}', b"[" * 10_000):
        assert error(http(register, data=body)) == (400, "invalid_request")
    assert error(http("/v1/batch", {"organization_id": ORG}))[0] == 400
    assert error(http(register, data=b" " * (2**20 + 1))) == (413, "payload_too_large")
    for path in ("/v1/admin", "/v1/billing/check_key", "/v1/catalog"):
        assert error(http(path, {"action": "keys"})) == (404, "no_such_route")
    assert (
        "plan" in http("/v1/billing/sync", {"action": "check_key", "organization_id": ORG}).json()
    )
    sql("DROP VIEW entitlement_answers")
    assert error(http(ANSWER)) == (503, "database_error")


def test_parts_that_are_off_are_not_served(stack, url, key):
    stack.environ |= {"API_SERVES_USAGE": "false", "STRIPE_BILLING_KEY": ""}
    client = EntitlementsClient.over_http(url, key)
    for call, advice in ((client.status, "Usage=true"), (client.sync, "Billing=true")):
        with pytest.raises(ServiceUnavailable, match=advice):
            call(ORG)


def test_when_deployed_it_asks_the_billing_function_again_if_the_connection_was_reset(
    stack, make_stack, url, key, monkeypatch
):
    stack.stripe.put(sub(), 0)
    without_the_key = make_stack(STRIPE_API_KEY="unused", BILLING_FUNCTION="mine-billing")
    body = json.dumps({"organization_id": ORG})
    event = http_event("POST", "/v1/billing/sync", {"Authorization": f"Bearer {key}"}, body)

    def reset_the_first(body):
        if len(front.requests) == 1:
            raise ConnectionResetError

    with keeping_alive(url) as front:
        front.on_request = reset_the_first
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", front.url)
        assert json.loads(without_the_key.functions["api"](event)["body"])["plan"] == "pro"
    assert len(front.requests) == 2


def test_a_batch_that_is_too_large_for_lambda_is_split(url, key, sql, use_catalog, logs):
    use_catalog(f"[plans.free]\nfeatures = {json.dumps([f'{n:0200}' for n in range(40)])}")
    sql("INSERT INTO organizations SELECT 'n' || generate_series(1, 1000)")
    found = EntitlementsClient.over_http(url, key, timeout=30).get_many(
        f"n{n}" for n in range(1, 1001)
    )
    assert (len(found.entitlements), logs[-1]["error"]) == (1000, "answer_too_large")


def test_a_container_may_call_the_api_by_another_name_and_nothing_else(http):
    from_docker = {"Host": "host.docker.internal:4242"}
    assert [http(path, headers=from_docker).status_code for path in (ANSWER, "/")] == [200, 403]


class EveryCustomer(dict):
    """Knows every customer. The requests link made-up ones, and an unknown one would be a 503."""

    def __contains__(self, id):
        return bool(self.setdefault(id, {"id": id, "balance": 0}))


@pytest.mark.usefixtures("no_pauses")
def test_schemathesis_finds_no_5xx_and_no_answer_outside_the_schema(stack, url, key, tmp_path):
    stack.stripe.sell(stack.catalog)
    stack.deliver(updated(sub()))
    stack.register("acme")
    stack.stripe.customers = EveryCustomer(stack.stripe.customers)
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", ROOT / "docs/openapi.json"]
    command += ["--url", url, "--header", f"Authorization: Bearer {key}", "--seed=1"]
    command += [f"--checks={checks},response_schema_conformance", "--max-examples=10"]
    command += ["--phases=examples,fuzzing", "--generation-database=none"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
    assert f"Tested: {len(ROUTES)}" in done.stdout
    assert stack.stripe.sessions
