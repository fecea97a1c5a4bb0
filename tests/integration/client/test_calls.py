"""The client, through boto3 and the local stack's Invoke route."""

import json
import re
import socket
import socketserver
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from flask import Flask, redirect, request

from entitlements import client as module
from entitlements.api.transport import LONG_TIMEOUT_SECONDS
from entitlements.client import (
    CustomerConflict,
    EntitlementNotFound,
    EntitlementsClient,
    InvalidRequest,
    ServiceUnavailable,
)
from entitlements.invocation import BILLING_SECONDS
from entitlements_tools.loopback import listen, serve
from tests.support.pause import Pause
from tests.support.races import eventually
from tests.support.stripe_events import CUSTOMER, FULL_CATALOG, ORG, PERIOD_END, sub, updated
from tests.support.template import template


def test_a_gate_is_one_line(stack, url):
    stack.deliver(updated(sub(plan="team")))
    client = EntitlementsClient(endpoint_url=url)
    assert client.get(ORG).allows("sso")
    assert not client.register("org_2", "cus_2").allows("sso")
    assert client.get(ORG).current_period_end.timestamp() == PERIOD_END


def test_errors_have_types(url):
    client = EntitlementsClient(endpoint_url=url)
    with pytest.raises(EntitlementNotFound):
        client.get("nobody")
    with pytest.raises(CustomerConflict):
        client.register("org_2", CUSTOMER)
    for call in (client.get, client.get_many, client.register):
        with pytest.raises(InvalidRequest):
            call("")
    with pytest.raises(InvalidRequest):
        client.get(7)


def test_get_many_asks_only_for_what_it_lacks_a_thousand_at_a_time(url, sql, reads):
    sql("INSERT INTO organizations SELECT 'n' || generate_series(1, 1500)")
    client, ids = EntitlementsClient(endpoint_url=url, ttl=600), [f"n{n}" for n in range(1501)]
    batch = client.get_many(iter(ids * 2))
    assert (list(batch.entitlements), batch.missing, reads.count) == (ids[1:], ["n0"], 2)
    client.get_many(ids)
    assert reads.count == 3


def test_a_failure_is_never_no_access(url, clock, reads, database_down):
    client = EntitlementsClient(endpoint_url=url)
    client.get(ORG)
    clock.now += 10
    reads.then = lambda answer: {"entitlements": {ORG: {}}, "missing": []}
    with pytest.raises(ServiceUnavailable, match="malformed"):
        client.get(ORG)
    database_down()
    with pytest.raises(ServiceUnavailable, match="DatabaseError"):
        client.get(ORG)
    with pytest.raises(ServiceUnavailable, match="Could not invoke"):
        EntitlementsClient(endpoint_url="http://127.0.0.1:1").get(ORG)


def test_a_service_that_hangs_times_out(url, reads):
    given_up = threading.Event()
    reads.then = lambda answer: given_up.wait(30)
    with pytest.raises(ServiceUnavailable, match="timeout"):
        EntitlementsClient(endpoint_url=url, timeout=0.2).get(ORG)
    given_up.set()


def test_a_slow_attempt_to_replace_a_customer_is_not_abandoned(connect, front):
    client, pause = connect(timeout=0.1), Pause()

    def hold(body):
        if "cus_new" not in body:
            pause.over.wait(30)
            raise ConnectionAbortedError
        pause()

    front.on_request = hold
    with pause.holding(lambda: client.register(ORG, "cus_new", replace=True)):
        with pytest.raises(ServiceUnavailable):  # meanwhile, a plain call times out twice
            client.register("org_2")
        assert len(front.connections_of("cus_new")) == 1


def test_the_long_timeouts_outlast_the_functions():
    def limit(name):
        return template()["Resources"][f"{name}Function"]["Properties"]["Timeout"]

    assert max(limit("Billing"), limit("Register")) < BILLING_SECONDS
    assert limit("Api") < LONG_TIMEOUT_SECONDS


def test_a_batch_whose_answer_is_over_lambdas_limit_is_split(url, sql, reads, use_catalog):
    features = json.dumps([f"a_feature_with_a_long_name_{n:03}" for n in range(150)])
    limits = ", ".join(f"a_limit_with_a_long_name_{n} = 1000" for n in range(60))
    use_catalog(f"[plans.free]\nfeatures = {features}\nlimits = {{ {limits} }}")
    sql("INSERT INTO organizations SELECT 'n' || generate_series(1, 1000)")
    client, ids = EntitlementsClient(endpoint_url=url, ttl=0), [f"n{n}" for n in range(1, 1001)]
    assert (list(client.get_many(ids).entitlements), reads.count) == (ids, 3)
    assert (len(client.get_many(ids).entitlements), reads.count) == (1000, 5)


def test_require_names_what_has_the_feature_and_refuses_a_misspelt_one(stack, url, use_catalog):
    use_catalog(FULL_CATALOG)
    stack.deliver(updated(sub()))
    client = EntitlementsClient(endpoint_url=url)
    assert client.require(ORG, "export").plan == "pro"
    for feature, plans, addons in (("sso", ["team"], []), ("phone", [], ["support"])):
        with pytest.raises(module.NotEntitled, match=(plans + addons)[0]) as refused:
            client.require(ORG, feature)
        assert (refused.value.plans, refused.value.addons) == (plans, addons)
    assert not client.get(ORG).allows("sos")
    with pytest.raises(module.UnknownFeature, match="export, phone, sso"):
        client.require(ORG, "sos")


def test_mistakes_in_ids_and_addresses_are_named(url):
    client = EntitlementsClient(endpoint_url=url)
    for call in (client.get, lambda id: client.get_many([id])):
        with pytest.raises(InvalidRequest, match=r"should be a str, not int. Use str"):
            call(42)
    with pytest.raises(InvalidRequest, match=r"organization_id: .*UUID.* str"):
        client.register(uuid.uuid4())
    with pytest.raises(ValueError, match="endpoint_url should start with http"):
        EntitlementsClient(endpoint_url="127.0.0.1:4242")


def test_a_refusal_needs_one_call_for_the_catalog_and_survives_its_outage(url, reads):
    client = EntitlementsClient(endpoint_url=url, ttl=600)
    client.get(ORG)

    def refused(_):
        with pytest.raises(module.NotEntitled) as refusal:
            client.require(ORG, "sso")
        return refusal.value.plans

    reads.then = lambda answer: 1 / 0
    assert refused(0) == []
    reads.then = lambda answer: time.sleep(0.1) or answer
    with ThreadPoolExecutor(6) as pool:
        assert (list(pool.map(refused, range(6))), reads.count) == ([["team"]] * 6, 3)


def test_billing_is_waited_for_past_the_timeout(connect, front):
    front.on_request = lambda body: time.sleep(0.3)
    assert connect(timeout=0.1).sync(ORG).plan == "free"
    assert len(front.requests) == 1


def test_a_redirect_is_not_followed_with_the_key():
    app, paths = Flask(__name__), []

    @app.before_request
    def send_elsewhere():
        paths.append(request.path)
        return redirect("/elsewhere", 307)

    with serve(app, listen(0)) as url, pytest.raises(ServiceUnavailable, match="307"):
        EntitlementsClient.over_http(url, "key").get(ORG)
    assert "/elsewhere" not in paths


@pytest.mark.parametrize(
    "head", [b"HTTP/1.1 200 OK\r\nContent-Length: 9999\r\n\r\n", b"HTTP/1.1 200 OK\r\nA: "]
)
@pytest.mark.parametrize("over_http", [False, True])
def test_a_reply_that_drips_in_is_given_up_on(head, over_http):
    given_up, attempts = threading.Event(), []

    class Drip(socketserver.BaseRequestHandler):
        def handle(self):
            attempts.append(self.request.recv(9999))
            self.request.sendall(head)
            while not given_up.wait(0.02):
                self.request.sendall(b" ")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Drip) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        url = f"http://127.0.0.1:{server.server_address[1]}"
        if over_http:
            client = EntitlementsClient.over_http(url, "key", timeout=0.3)
        else:
            client = EntitlementsClient(endpoint_url=url, timeout=0.3)
        try:
            with pytest.raises(ServiceUnavailable, match="timeout"):
                client.get(ORG)
            eventually(lambda: len(attempts) == 2)
        finally:
            given_up.set()
            server.shutdown()


def test_a_request_that_was_given_up_is_not_sent_later(stack, connect, monkeypatch):
    client, resolve = connect(timeout=0.2), socket.getaddrinfo
    may_go_on, stalled = threading.Event(), []

    def slow_lookup(*arguments):
        stalled.append(threading.current_thread())
        may_go_on.wait()
        return resolve(*arguments)

    with monkeypatch.context() as patched:
        patched.setattr(socket, "getaddrinfo", slow_lookup)
        with pytest.raises(ServiceUnavailable):
            client.register("late")
    time.sleep(0.05)  # an attempt's thread starts a moment after its timeout does
    may_go_on.set()
    for thread in stalled:
        thread.join()
    with pytest.raises(EntitlementNotFound):
        connect().get("late")


@pytest.mark.parametrize(("status", "attempts"), [(403, 1), (429, 2), (500, 2)])
def test_what_aws_says_is_in_the_exception_and_not_in_its_json(status, attempts):
    app, calls = Flask(__name__), []

    @app.before_request
    def deny():
        calls.append(request.path)
        return {"message": "arn:aws:sts::123456789012:assumed-role/web may not"}, status

    with serve(app, listen(0)) as url:
        for client in (
            EntitlementsClient("acme", endpoint_url=url),
            EntitlementsClient.over_http(url, "key"),
        ):
            with pytest.raises(ServiceUnavailable, match="123456789012") as raised:
                client.get(ORG)
            assert not re.search(r"arn|\d|role|acme", json.dumps(raised.value.as_json()))
    assert len(calls) == 2 * attempts


def test_a_missing_aws_profile_is_not_named_in_the_errors_json(monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "acme-production")
    with pytest.raises(module.ConfigurationError, match="acme-production") as raised:
        EntitlementsClient()
    assert "acme" not in raised.value.as_json()["message"]
