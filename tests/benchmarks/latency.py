"""Warm calls, beside the floor and the peers."""

import time
from contextlib import ExitStack
from itertools import count
from random import Random

from tests.benchmarks.arena import BLOCK, show, take_turns
from tests.benchmarks.payloads import seats_of, update
from tests.support.relay import relay_to

CUSTOMERS = 2 * BLOCK
STORED_SEATS = {
    "floor": "SELECT sum(seats) FROM floor WHERE seats > 1",
    "stripe-entitlements": "SELECT sum(seats) FROM plan_entitlements WHERE seats > 1",
    "sync-engine": "SELECT sum(quantity) FROM stripe.subscription_items",
    "dj-stripe": "SELECT sum((stripe_data -> 'items' -> 'data' -> 0 ->> 'quantity')::int) "
    "FROM djstripe_subscription",
}


class Updates:
    """Updates of the same customers in turn, and the seats that each should end with."""

    def __init__(self, stripe, *, for_floor=False):
        self._stripe, self._for_floor, self._turn = stripe, for_floor, count()
        self.seats, self.sent = {}, 0

    def __call__(self):
        number = next(self._turn) % CUSTOMERS + 1
        request = update(self._stripe, number)
        self.seats[number], self.sent = seats_of(request), self.sent + 1
        return {"id": f"org_{number}", "seats": self.seats[number]} if self._for_floor else request


def webhooks(arena):
    size = len(update(None, 1)["body"])
    for title, delay, rounds in (
        (f"Warm webhook, {size:,} bytes", 0, 60),
        ("With 1 ms of delay", 0.001, 8),
    ):
        url = arena.database(f"webhooks_{rounds}", 1000)
        urls = {"floor": url, "stripe-entitlements": url}
        urls |= {peer: arena.peer_database(peer) for peer in ("sync-engine", "dj-stripe")}
        p50, trips = _race(arena, urls, delay, rounds)
        rows = [[name, f"{ms:.2f}", f"{ms / p50['floor']:.1f}"] for name, ms in p50.items()]
        columns = ["", "p50, ms", "x floor"]
        if delay:
            columns.append("round trips")
            rows = [[*row, trips[row[0]]] for row in rows]
        show(title, columns, rows)


def _race(arena, urls, delay, rounds):
    with ExitStack() as cleanup:
        turns, relays = {}, {}
        for name, url in urls.items():
            if delay:
                relay = relays[name] = cleanup.enter_context(relay_to(url))
                relay.on_answer = lambda data: time.sleep(delay) or data
                url = relay.url
            start = {
                "floor": arena.floor,
                "stripe-entitlements": lambda url: arena.ours("webhook", url),
            }
            contender = start[name](url) if name in start else arena.peer(name, url)
            turns[name] = (
                cleanup.enter_context(contender),
                Updates(arena.stripe, for_floor=name == "floor"),
            )
        p50 = take_turns(turns, rounds)

        trips = {}
        for name, (contender, updates) in turns.items():
            if delay:
                relays[name].sent.clear()
                contender.ask([updates()])
                trips[name] = len(relays[name].sent)
            assert arena.sql(urls[name], STORED_SEATS[name]) == [(sum(updates.seats.values()),)], (
                name
            )
        audited = arena.sql(
            urls["floor"], "SELECT count(*) FROM audit_logs WHERE action LIKE '%.updated'"
        )
        assert audited == [(turns["stripe-entitlements"][1].sent,)]
    return p50, trips


def reads(arena):
    url, random = arena.database("reads", 100_000), Random(1)

    def one():
        return {"organization_id": f"org_{random.randint(1, 1000)}"}

    def thousand():
        return {"organization_ids": [f"org_{n}" for n in random.sample(range(1, 100_001), 1000)]}

    def anyone():
        return {"organization_id": f"org_{random.randint(1, 100_000)}"}

    with arena.floor(url) as floor, arena.ours("read", url) as read:
        p50 = take_turns({"floor": (floor, one), "read": (read, one)}, 200)
        batch = take_turns({"single": (read, anyone), "batch": (read, thousand)}, 20)
        assert read.ask([one()])["answer"]["plan"] == "pro"
        assert len(read.ask([thousand()])["answer"]["entitlements"]) == 1000
    show(
        "Warm read",
        ["", "p50, ms", ""],
        [
            ["floor", f"{p50['floor']:.3f}", ""],
            [
                "one organization",
                f"{p50['read']:.3f}",
                f"{p50['read'] / p50['floor']:.2f} x the floor",
            ],
            [
                "batch of 1,000",
                f"{batch['batch']:.2f}",
                f"{batch['batch'] / batch['single'] / 1000:.3f} of 1,000 single reads",
            ],
        ],
    )
