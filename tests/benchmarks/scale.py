"""Measures the effect of more organizations, more writers and a large backfill."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from random import Random

from tests.benchmarks.arena import show, take_turns
from tests.benchmarks.jobs import put_in_stripe, reconcile
from tests.benchmarks.payloads import update
from tests.support.races import eventually

SIZES = (1000, 100_000, 1_000_000)
SEQUENTIAL_SCANS = "SELECT relname, seq_scan FROM pg_stat_user_tables WHERE n_live_tup >= 1000"
OTHERS = """
SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()
"""


def organizations(arena):
    urls, random = {size: arena.database(f"size_{size}", size) for size in SIZES}, Random(1)

    def scans(url):
        # A connection reports its counts when it closes.
        eventually(lambda: not arena.sql(url, OTHERS))
        return sum(count for _, count in arena.sql(url, SEQUENTIAL_SCANS))

    before = {size: scans(url) for size, url in urls.items()}
    with arena.apart(), ExitStack() as cleanup:
        turns = {}
        for size, url in urls.items():
            webhook, read = (cleanup.enter_context(arena.ours(f, url)) for f in ("webhook", "read"))
            # A new backend pays a page fault the first time that it touches each shared buffer.
            for start in range(1, size, 1000):
                read.ask([{"organization_ids": [f"org_{n}" for n in range(start, start + 1000)]}])
            turns["webhook", size] = (
                webhook,
                lambda size=size: update(None, random.randint(1, size)),
            )
            turns["read", size] = (
                read,
                lambda size=size: {"organization_id": f"org_{random.randint(1, size)}"},
            )
        p50 = take_turns(turns, 76)
    rows = []
    for size, url in urls.items():
        scanned = scans(url) - before[size]
        assert arena.sql(url, "SELECT count(*) FROM audit_logs") == [(size + 80 * 25,)]
        figures = (
            f"{p50[f, size]:.3f} ({p50[f, size] / p50[f, SIZES[0]]:.2f}x)"
            for f in ("webhook", "read")
        )
        rows.append([f"{size:,}", *figures, scanned])
    show("By size", ["organizations", "webhook p50, ms", "read p50, ms", "sequential scans"], rows)


def writers(arena):
    counts, each, rows = (1, 2, 4, 8), 1000, []
    for customers in ("spread", "one"):
        url, rates = arena.database(f"writers_{customers}", 8 * each), []
        for count in counts:
            with ExitStack() as cleanup, ThreadPoolExecutor(count) as pool:
                functions = [
                    cleanup.enter_context(arena.ours("webhook", url)) for _ in range(count)
                ]
                # On one customer each writer has its own subscription, or most would just be stale.
                work = [
                    [
                        update(None, w * each + n + 1)
                        if customers == "spread"
                        else update(None, f"w{w}", "cus_1")
                        for n in range(each)
                    ]
                    for w in range(count)
                ]
                for function, requests in zip(functions, work, strict=True):
                    function.ask([requests.pop(0)])
                started = time.perf_counter()
                list(pool.map(lambda function, requests: function.ask(requests), functions, work))
                rates.append(f"{count * (each - 1) / (time.perf_counter() - started):,.0f}")
        assert arena.sql(url, "SELECT count(*) FROM processed_events") == [
            ((8 + sum(counts)) * each,)
        ]
        rows.append([f"{customers} customer{'s' * (customers == 'spread')}", *rates])
    show("Events a second, by number of writers", ["", *counts], rows)


def backfill(arena):
    rows = []
    for size in (10_000, 100_000):
        url = arena.database(f"backfill_{size}", size)
        arena.sql(url, "DELETE FROM subscriptions")
        put_in_stripe(arena, size, seats=2)
        with arena.ours("admin", url) as admin:
            started = time.perf_counter()
            assert reconcile(admin) == size
            seconds = time.perf_counter() - started
            rows.append([f"{size:,}", f"{seconds:.0f}", f"{admin.peak_megabytes():.0f}"])
        assert arena.sql(url, "SELECT count(*) FROM plan_entitlements WHERE seats = 2") == [(size,)]
    put_in_stripe(arena, 0, 0)
    show("Reconcile, with every row to fix", ["subscriptions", "seconds", "peak MB"], rows)


def imports(arena):
    """Time an import of 100,000 rows, a thousand to a call, as the command sends them."""
    rows = [
        {"organization_id": f"new_{n}", "stripe_customer_id": f"cus_new{n}"} for n in range(100_000)
    ]
    calls = [
        {"action": "register", "organizations": rows[n : n + 1000]} for n in range(0, 100_000, 1000)
    ]
    plain, ours = (arena.database(f"import_{name}", 1000) for name in ("plain", "ours"))
    insert = """
        INSERT INTO organizations SELECT 'new_' || n, 'cus_new' || n
        FROM generate_series(0, 99999) n
    """
    started = time.perf_counter()
    arena.sql(plain, insert)
    seconds = {"one plain INSERT": time.perf_counter() - started}
    with arena.ours("admin", ours) as admin:
        for name in ("import", "the same again"):
            seconds[name] = sum(admin.ask(calls)["seconds"])
    assert arena.sql(ours, "SELECT count(*) FROM plan_entitlements") == [(101_000,)]
    floor = seconds["one plain INSERT"]
    table = [[name, f"{each:.1f}", f"{each / floor:.1f}"] for name, each in seconds.items()]
    show("Registering 100,000 organizations", ["", "seconds", "x INSERT"], table)
