"""The client, through boto3 and the local stack's Invoke route."""

import json
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from entitlements import answer_cache
from entitlements import client as module
from entitlements.client import (
    CustomerConflict,
    EntitlementNotFound,
    EntitlementsClient,
    InvalidRequest,
    ServiceUnavailable,
)
from tests.support.races import eventually
from tests.support.stripe_events import CUSTOMER, FULL_CATALOG, ORG, PERIOD_END, sub, updated


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    clock.date = time.time()
    fake = SimpleNamespace(monotonic=lambda: clock.now, time=lambda: clock.date)
    monkeypatch.setattr(answer_cache, "time", fake)
    return clock


@pytest.fixture
def reads(stack):
    """Counts calls of the read function. `reads.then(answer)` runs before each answer leaves."""
    real, reads = stack.functions["read"], SimpleNamespace(count=0, then=lambda answer: answer)

    def read(event):
        reads.count += 1
        return reads.then(real(event))

    read.stop = real.stop
    stack.functions["read"] = read
    return reads


@pytest.fixture
def database_down(sql):
    return lambda: sql("ALTER VIEW entitlement_answers RENAME TO away")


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


def test_an_answer_is_reused_until_its_ttl_or_an_invalidation(stack, url, clock, reads):
    client = EntitlementsClient(endpoint_url=url, ttl=10)
    client.get(ORG)
    stack.deliver(updated(sub()))
    clock.now += 9
    assert client.get(ORG).plan == "free"
    clock.now += 1
    assert client.get(ORG).plan == "pro"
    client.invalidate(ORG)
    client.get(ORG)
    assert reads.count == 3


def test_the_cache_is_bounded(stack, url, clock, reads):
    client = EntitlementsClient(endpoint_url=url, max_size=2)
    for id in ("a", "b", "c"):
        client.register(id)
    client.get_many(["b", "c"])
    assert reads.count == 0
    client.get("a")
    assert reads.count == 1


def test_a_slow_answer_does_not_undo_an_invalidation(stack, url, reads):
    client = EntitlementsClient(endpoint_url=url, ttl=600)
    reads.then = lambda old: (stack.deliver(updated(sub())), client.invalidate(ORG), old)[-1]
    assert client.get(ORG).plan == "free"
    assert client.get(ORG).plan == "pro"


def test_threads_share_one_client(url, sql):
    sql("INSERT INTO organizations SELECT 'n' || generate_series(0, 19)")
    client, ids = (
        EntitlementsClient(endpoint_url=url, max_size=5),
        [f"n{n % 20}" for n in range(60)],
    )
    with ThreadPoolExecutor(8) as pool:
        assert [answer.organization_id for answer in pool.map(client.get, ids)] == ids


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


def test_the_last_answer_is_served_for_a_limited_time_if_asked_for(
    stack, url, clock, reads, database_down
):
    stack.deliver(updated(sub()))
    client = EntitlementsClient(endpoint_url=url, ttl=10, stale_for=60)
    client.get(ORG)
    database_down()
    clock.now += 69
    assert [client.get(ORG).allows("export") for _ in range(3)] == [True] * 3
    assert reads.count == 2  # it does not wait for a failing service on every call
    with pytest.raises(ServiceUnavailable):
        client.get_many([ORG, "never_seen"])
    clock.now += 1
    with pytest.raises(ServiceUnavailable):
        client.get(ORG)


def test_a_removed_organization_is_not_served_stale(stack, url, clock, database_down):
    client = EntitlementsClient(endpoint_url=url, ttl=0, stale_for=60)
    client.get(ORG)
    stack.admin("remove", organization_id=ORG)
    with pytest.raises(EntitlementNotFound):
        client.get(ORG)
    database_down()
    with pytest.raises(ServiceUnavailable):
        client.get(ORG)


def test_a_caller_that_changes_an_answer_changes_only_its_own(stack, url):
    client = EntitlementsClient(endpoint_url=url, ttl=600)
    for answer in (client.register(ORG), client.get(ORG), client.get_many([ORG]).entitlements[ORG]):
        answer.limits["projects"] = 99
        answer.features.append("sso")
    assert (client.get(ORG).limits["projects"], client.get(ORG).features) == (1, [])


def test_an_invalidation_during_register_is_kept(stack, url, clock):
    client, real = EntitlementsClient(endpoint_url=url, ttl=600), stack.functions["register"]

    def register(event):
        answer = real(event)
        stack.deliver(updated(sub()))
        client.invalidate(ORG)
        return answer

    register.stop = real.stop
    stack.functions["register"] = register
    assert (client.register(ORG).plan, client.get(ORG).plan) == ("free", "pro")


def test_an_invalidation_cannot_slip_between_the_check_and_the_write_of_the_cache(
    url, reads, monkeypatch
):
    class Interrupted(answer_cache.LRUCache):
        def __setitem__(self, key, entry):
            if rival.ident is None:
                rival.start()
                rival.join(0.2)  # it has to wait for the lock, so this times out
            super().__setitem__(key, entry)

    monkeypatch.setattr(answer_cache, "LRUCache", Interrupted)
    client = EntitlementsClient(endpoint_url=url, ttl=600)
    rival = threading.Thread(target=client.invalidate, args=[ORG])
    client.get(ORG)
    rival.join()
    client.get(ORG)
    assert reads.count == 2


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


def test_the_catalog_is_cached_like_an_answer(url, clock, reads):
    client = EntitlementsClient(endpoint_url=url, ttl=10, stale_for=60)
    client.catalog().plans.clear()
    assert [plan.name for plan in client.catalog().plans] == ["free", "pro", "team"]
    assert (client.catalog().plans[-1].unlimited, reads.count) == (["dashboards"], 1)
    reads.then = lambda answer: 1 / 0
    clock.now += 69
    assert ([len(client.catalog().addons) for _ in range(2)], reads.count) == ([1, 1], 2)
    clock.now += 1
    with pytest.raises(ServiceUnavailable):
        client.catalog()


def test_no_answer_is_served_past_valid_until_unless_the_service_is_down(stack, url, reads, clock):
    expires_at = datetime(2099, 1, 1, microsecond=500, tzinfo=UTC)
    grant = {"plan": "team", "reason": "r", "actor": "a", "expires_at": expires_at.isoformat()}
    stack.admin("grant", organization_id=ORG, **grant)
    client = EntitlementsClient(endpoint_url=url, ttl=600)
    assert (client.get(ORG).valid_until, client.get(ORG).plan, reads.count) == (
        expires_at,
        "free",
        1,
    )

    clock.date = expires_at.timestamp()
    client.get(ORG)
    assert reads.count == 2
    reads.then = lambda answer: 1 / 0
    assert client.get(ORG).allows("sso")


def test_concurrent_misses_make_one_call_but_none_from_before_an_invalidation(stack, url, reads):
    client, answered = EntitlementsClient(endpoint_url=url, ttl=600), threading.Event()
    reads.then = lambda answer: (
        (answer["entitlements"][ORG]["plan"] == "pro" or answered.wait(30)) and answer
    )
    with ThreadPoolExecutor(6) as pool:
        waiting = [pool.submit(client.get, ORG) for _ in range(6)]
        eventually(lambda: reads.count and all(each.running() for each in waiting))
        stack.deliver(updated(sub()))
        assert reads.count == 1
        client.invalidate(ORG)
        assert client.get(ORG).plan == "pro"
        answered.set()
    assert ({each.result().organization_id for each in waiting}, client.get(ORG).plan) == (
        {ORG},
        "pro",
    )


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
