"""Times `consume` and `claim` beside the floor, on large sets, and with several callers."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import count
from random import Random
from uuid import uuid4

from tests.benchmarks.arena import show, take_turns
from tests.support.relay import relay_to

NAMES = {"consume": "api_calls", "claim": "projects"}
# Each organization has used its quota before, and the first has no limits.
SET_UP = """
INSERT INTO quota_counters (organization_id, name) SELECT id, 'api_calls' FROM organizations;
INSERT INTO overrides SELECT 'org_1', 'limit', name, '9007199254740991', NULL, 'bench', 'bench'
FROM unnest('{api_calls,projects}'::text[]) AS name
"""
FILL = """
INSERT INTO claim_sets (organization_id, name, size) VALUES ('org_1', 'projects', 100000);
INSERT INTO claims SELECT id, md5(n::text) FROM claim_sets, generate_series(1, 100000) n;
SET session_replication_role = replica;
INSERT INTO quota_keys
SELECT id, key, 1, true, 1, 1, now(), 0, 0, false, now() FROM quota_counters, LATERAL (
    SELECT md5((id * 10000 + n)::text)::uuid::text AS key
    FROM generate_series(1, 10000) n ORDER BY 1
) keys;
"""
SMALL_SETS = """
INSERT INTO claim_sets (organization_id, name, size) SELECT id, 'seats', 2 FROM organizations;
INSERT INTO claims SELECT id, key FROM claim_sets, unnest('{a,b}'::text[]) AS key;
ANALYZE claims, claim_sets
"""
FILL_THE_SET = """
WITH filled AS (
    UPDATE claim_sets SET size = 1000000, next_expiry = %s
    WHERE organization_id = 'org_1' RETURNING id
)
INSERT INTO claims SELECT id, md5(n::text), %s FROM filled, generate_series(1, 1000000) n
"""


def request(action, organization=lambda: 1):
    ids = {"organization_id": f"org_{organization()}", "key": str(uuid4())}
    return {"action": action, "name": NAMES[action], **ids}


def usage(arena):
    small, large = (_database(arena, name) for name in ("usage_small", "usage_large"))
    for statement in (FILL, "VACUUM ANALYZE", "CHECKPOINT"):
        arena.sql(arena.postgres.superuser_url("usage_large"), statement)
    seats, anyone = count(2), partial(Random(1).randint, 1, 1000)
    with arena.apart(), ExitStack() as cleanup:
        floor = cleanup.enter_context(arena.floor(small))
        turns = {"floor": (floor, lambda: {"id": f"org_{anyone()}", "seats": next(seats)})}
        for url in (small, large):
            function = cleanup.enter_context(arena.ours("usage", url))
            turns["consume", url] = function, partial(request, "consume", anyone)
            turns["claim", url] = function, partial(request, "claim")
        p50 = take_turns(turns, 76)
    stored = "SELECT (SELECT count(*) FROM claims), (SELECT count(*) FROM quota_keys WHERE allowed)"
    assert arena.sql(large, stored) == [(102_000, 10_002_000)]

    rows = [["floor", f"{p50['floor']:.2f}", "1.0", 1, ""]]
    for action in NAMES:
        ms, at_size = p50[action, small], p50[action, large]
        figures = f"{ms:.2f}", f"{ms / p50['floor']:.1f}", _round_trips(arena, small, action)
        rows.append([action, *figures, f"{at_size:.2f} ({at_size / ms:.2f}x)"])
    at_size = "with 100,000 claims and 10 million keys"
    show("Usage", ["", "p50, ms", "x floor", "round trips", at_size], rows)
    _callers(arena, anyone)


def large_sets(arena):
    """Time large sets on a warm function, whose query plans were made while every set was small."""
    url, rows = arena.database("large_sets", 3000), []
    arena.sql(url, SMALL_SETS)
    with arena.ours("usage", url) as function:

        def seconds(action, **more):
            request = {"action": action, "organization_id": "org_1", "name": "seats", **more}
            return function.ask([request])["seconds"][0]

        def set_to(size):
            return seconds("set_claims", keys=[str(uuid4()) for _ in range(size)])

        for _ in range(8):
            set_to(3), seconds("release", key="a")
        for size in (12_500, 25_000, 50_000, 100_000):
            set_to(size)
            taken = set_to(size)
            rows.append([f"replace all {size:,} keys", f"{taken:.2f}", f"{taken / size * 1e6:.1f}"])
        for what, expiry, call in (
            ("set a full set to 3 keys", None, partial(set_to, 3)),
            (
                "a call after a full set has expired",
                "2020-01-01",
                partial(seconds, "release", key="a"),
            ),
        ):
            set_to(0)
            arena.sql(url, FILL_THE_SET, expiry, expiry)
            taken = call()
            rows.append([what, f"{taken:.2f}", f"{taken:.1f}"])
    show("Large sets of claims", ["", "seconds", "microseconds a key"], rows)


def _database(arena, name):
    url = arena.database(name, 1000)
    arena.sql(url, SET_UP)
    return url


def _round_trips(arena, url, action):
    with relay_to(url) as relay, arena.ours("usage", relay.url) as function:
        function.ask([request(action)])
        relay.sent.clear()
        function.ask([request(action)])
        return len(relay.sent)


def _callers(arena, anyone):
    counts, each, rows = (1, 2, 4, 8), 600, []
    for action in NAMES:
        for label, organization in (("one organization", lambda: 1), ("many", anyone)):
            url, rates = _database(arena, f"callers_{len(rows)}"), []
            for callers in counts:
                with ExitStack() as cleanup, ThreadPoolExecutor(callers) as pool:
                    started = [
                        cleanup.enter_context(arena.ours("usage", url)) for _ in range(callers)
                    ]
                    work = [[request(action, organization) for _ in range(each)] for _ in started]
                    for function in started:
                        assert "allowed" in function.ask([request(action)])["answer"]
                    began = time.perf_counter()
                    list(pool.map(lambda function, some: function.ask(some), started, work))
                    rates.append(f"{callers * each / (time.perf_counter() - began):,.0f}")
            rows.append([f"{action}, {label}", *rates])
    show("Usage calls a second, by number of callers", ["", *counts], rows)
