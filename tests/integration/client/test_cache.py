"""The client's cache: when an answer is reused, and what threads and outages do to it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from entitlements import answer_cache
from entitlements.client import (
    EntitlementNotFound,
    EntitlementsClient,
    ServiceUnavailable,
)
from tests.support.races import eventually
from tests.support.stripe_events import ORG, sub, updated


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


def test_changing_an_answer_does_not_change_later_ones(url, reads):
    client = EntitlementsClient(endpoint_url=url, ttl=600)
    original = client.register(ORG).model_dump()
    for get in (client.register, client.get, lambda id: client.get_many([id]).entitlements[id]):
        for change in (
            lambda answer: answer.features.append("sso"),
            lambda answer: answer.limits.update(projects=99),
            lambda answer: answer.unlimited.append("projects"),
            lambda answer: answer.addons.update(support=1),
        ):
            change(get(ORG))
            assert client.get(ORG).model_dump() == original
    assert reads.count == 0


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
