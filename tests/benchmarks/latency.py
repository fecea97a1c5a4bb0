"""Times warm calls, beside the floor, the last release and the peers."""

import time
from contextlib import ExitStack
from functools import partial
from itertools import count
from random import Random
from statistics import median
from timeit import repeat
from types import SimpleNamespace

from entitlements.client import EntitlementsClient
from entitlements.testing import FakeClient
from entitlements_tools.local_stack.gateway import http_event
from tests.benchmarks.arena import BLOCK, show, take_turns
from tests.benchmarks.payloads import seats_of, update
from tests.support.relay import relay_to
from tests.support.released import LAST

OURS = "stripe-entitlements"
CUSTOMERS = 2 * BLOCK
STORED_SEATS = {
    "floor": "SELECT sum(seats) FROM floor WHERE seats > 1",
    "tuned floor": "SELECT sum(seats) FROM floor WHERE seats > 1",
    OURS: "SELECT sum(seats) FROM plan_entitlements WHERE seats > 1",
    LAST: "SELECT sum(seats) FROM plan_entitlements WHERE seats > 1",
    "sync-engine": "SELECT sum(quantity) FROM stripe.subscription_items",
    "dj-stripe": "SELECT sum((stripe_data -> 'items' -> 'data' -> 0 ->> 'quantity')::int) "
    "FROM djstripe_subscription",
}


class Updates:
    """Updates of the same customers in turn, and the seats that each should end with."""

    def __init__(self, stripe, *, for_floor):
        self._stripe, self._for_floor, self._turn = stripe, for_floor, count()
        self.seats, self.sent = {}, 0

    def __call__(self):
        number = next(self._turn) % CUSTOMERS + 1
        request = update(self._stripe, number)
        self.seats[number], self.sent = seats_of(request), self.sent + 1
        return {"id": f"org_{number}", "seats": self.seats[number]} if self._for_floor else request


def webhooks(arena):
    near, _ = _race(arena, delay=0, rounds=80)
    far, trips = _race(arena, delay=0.001, rounds=8)
    show(
        f"Warm webhook, {len(update(None, 1)['body']):,} bytes",
        ["", "p50, ms", "x floor", "x tuned floor", "round trips", "p50 with 1 ms of delay"],
        [
            [name, f"{near[name]:.2f}", *_ratios(near, name), trips[name], f"{far[name]:.1f}"]
            for name in near
        ],
    )


def _ratios(p50, name):
    return [f"{p50[name] / p50[floor]:.1f}" for floor in ("floor", "tuned floor")]


def _race(arena, delay, rounds):
    starters = {
        "floor": arena.floor,
        "tuned floor": partial(arena.floor, tuned=True),
        OURS: partial(arena.ours, "webhook"),
        LAST: partial(arena.released, LAST, "webhook"),
    }
    urls = {name: arena.database(f"race_{rounds}_{n}", 1000) for n, name in enumerate(starters)}
    for peer in ("sync-engine", "dj-stripe"):
        starters[peer], urls[peer] = partial(arena.peer, peer), arena.peer_database(peer)

    with arena.apart(), ExitStack() as cleanup:
        turns, relays, trips = {}, {}, {}
        for name, url in urls.items():
            if delay:
                relays[name] = cleanup.enter_context(relay_to(url))
                relays[name].on_answer = lambda data: time.sleep(delay) or data
            contender = cleanup.enter_context(starters[name](relays[name].url if delay else url))
            turns[name] = contender, Updates(arena.stripe, for_floor="floor" in name)
        p50 = take_turns(turns, rounds)

        for name, (contender, updates) in turns.items():
            if delay:
                relays[name].sent.clear()
                contender.ask([updates()])
                trips[name] = len(relays[name].sent)
            assert arena.sql(urls[name], STORED_SEATS[name]) == [(sum(updates.seats.values()),)], (
                name
            )
    audited = arena.sql(urls[OURS], "SELECT count(*) FROM audit_logs WHERE action LIKE '%.updated'")
    assert audited == [(turns[OURS][1].sent,)]
    return p50, trips


def reads(arena):
    url, random = arena.database("reads", 100_000), Random(1)

    def one(among=1000):  # the floor's table has the first thousand
        return {"organization_id": f"org_{random.randint(1, among)}"}

    def thousand():
        return {"organization_ids": [f"org_{n}" for n in random.sample(range(1, 100_001), 1000)]}

    with arena.ours("admin", url) as admin:
        key = admin.ask([{"action": "create_key", "name": "bench", "scopes": ["read"]}])["answer"][
            "key"
        ]

    def over_http():
        path = f"/v1/organizations/{one()['organization_id']}"
        return http_event("GET", path, {"Authorization": f"Bearer {key}"})

    with (
        arena.apart(),
        arena.ours("api", url) as api,
        arena.floor(url) as floor,
        arena.floor(url, tuned=True) as tuned,
        arena.ours("read", url) as read,
        arena.released(LAST, "read", url) as released,
    ):
        turns = {"floor": (floor, one), "tuned floor": (tuned, one), OURS: (read, one)}
        p50 = take_turns(turns | {LAST: (released, one), "the api function": (api, over_http)}, 200)
        assert api.ask([over_http()])["answer"]["statusCode"] == 200
        batch = take_turns({"single": (read, partial(one, 100_000)), "batch": (read, thousand)}, 20)
        assert read.ask([one()])["answer"]["plan"] == "pro"
        assert len(read.ask([thousand()])["answer"]["entitlements"]) == 1000
    rows = [[name, f"{ms:.3f}", *_ratios(p50, name)] for name, ms in p50.items()]
    show("Warm read", ["", "p50, ms", "x floor", "x tuned floor"], rows)
    share = batch["batch"] / batch["single"] / 1000
    print(f"\nA batch of 1,000 takes {batch['batch']:.1f} ms, {share:.1%} of 1,000 single reads.")


def cached_gate(arena):
    answer = FakeClient().register("org_1").model_dump(mode="json")
    batch = {"entitlements": {"org_1": answer}, "missing": []}
    calls = []
    transport = SimpleNamespace(call=lambda *request: calls.append(request) or batch)
    client = EntitlementsClient(ttl=3600, transport=transport)
    runs = repeat(lambda: client.get("org_1").allows("sso"), number=10_000, repeat=21)
    assert len(calls) == 1
    print(f"\nA cached get(...).allows(...) takes {median(runs) * 100:.1f} microseconds.")
