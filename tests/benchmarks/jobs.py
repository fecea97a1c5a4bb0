"""Times the background jobs and an upgrade on a large database."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from statistics import median

from entitlements_tools.stripe_simulator import objects
from tests.benchmarks.arena import MULTIPLY, show, take_turns
from tests.benchmarks.payloads import PRICE, update
from tests.support.released import FIRST, LAST
from tests.support.stripe_events import PERIOD_END, T0

# Every organization gets an add-on. One in 50 is past due, and the grants will expire.
ADD_ONS = """
UPDATE plan_entitlements SET paid_for = jsonb_build_array(jsonb_build_object(
    'subscription_id', subscription_id, 'is_active', true, 'plans', '{"pro": 1}'::jsonb,
    'addons', '{"extra_projects": 1}'::jsonb,
    'past_due_since', CASE WHEN organization_id ~ '[05]0$' THEN 1790000000 END
));
UPDATE grants SET expires_at = now() + interval '30 days'
"""


def idle_sweeps(arena):
    sizes, turns = (1000, 100_000), {}
    with ExitStack() as cleanup:
        for size in sizes:
            url = arena.database(f"sweep_{size}", size)
            arena.sql(url, ADD_ONS)
            admin = cleanup.enter_context(arena.ours("admin", url))
            while arena.sql(url, "SELECT FROM next_ends WHERE due_at <= now() LIMIT 1"):
                assert admin.ask([{"action": "sweep"}])["answer"]["problems"] == []
            arena.sql(url, "VACUUM ANALYZE")
            turns[size] = admin, lambda: {"action": "sweep"}
        p50 = take_turns(turns, 8, warm_up=1)
    rows = [[f"{size:,}", f"{p50[size]:.1f} ({p50[size] / p50[sizes[0]]:.2f}x)"] for size in sizes]
    show("An idle sweep", ["organizations with add-ons", "p50, ms"], rows)


def reconcile(admin):
    """Returns how many rows it has fixed."""
    fixed, request = 0, {"action": "reconcile"}
    while request.get("cursor", True):
        report = admin.ask([request])["answer"]
        fixed, request["cursor"] = fixed + report["drifted"], report["cursor"]
    return fixed


def put_in_stripe(arena, size, seats):
    items = [objects.item(PRICE, seats, PERIOD_END)]
    arena.stripe.subscriptions = {
        f"sub_{n}": objects.subscription(f"sub_{n}", f"cus_{n}", "active", T0 + n // 3, items)
        for n in range(1, size + 1)
    }


def reconcile_beside_the_first_release(arena):
    size, admins, seconds = 5000, {}, {"today": [], FIRST: []}
    register = (
        "INSERT INTO organizations SELECT 'org_' || n, 'cus_' || n FROM generate_series(1, %s) n"
    )
    with ExitStack() as cleanup:
        for name, start in (("today", arena.ours), (FIRST, partial(arena.released, FIRST))):
            url = arena.empty_database(f"reconcile_{name}")
            admins[name] = cleanup.enter_context(start("admin", url))
            admins[name].ask([{"action": "migrate"}])
            arena.sql(url, register, size)
        for seats in range(1, 7):
            put_in_stripe(arena, size, seats)
            for name, admin in admins.items():
                started = time.perf_counter()
                assert reconcile(admin) == size
                seconds[name].append(time.perf_counter() - started)
    put_in_stripe(arena, 0, 0)
    # The first round only stores the subscriptions.
    rows = [[name, f"{median(each[1:]):.1f}"] for name, each in seconds.items()]
    show("Reconcile fixes 5,000 rows", ["release", "seconds"], rows)


def upgrade(arena):
    """Time today's migrations on a million organizations, while the last release reads."""
    url = arena.empty_database("upgrade")
    with ExitStack() as cleanup, ThreadPoolExecutor(1) as pool:
        admin, register, webhook, read = (
            cleanup.enter_context(arena.released(LAST, function, url))
            for function in ("admin", "register", "webhook", "read")
        )
        admin.ask([{"action": "migrate"}])
        register.ask([{"organization_id": "org_1", "stripe_customer_id": "cus_1"}])
        webhook.ask([update(None, 1)])
        for statement in (MULTIPLY.format(count=1_000_000), ADD_ONS, "VACUUM ANALYZE"):
            arena.sql(url, statement)
        reads, seconds = [{"organization_id": "org_7"}] * 50, []
        read.ask(reads)

        today = cleanup.enter_context(arena.ours("admin", url))
        today.ask([])
        migration = pool.submit(today.ask, [{"action": "migrate"}])
        while not migration.done():
            seconds += read.ask(reads)["seconds"]
    assert migration.result()["answer"]["applied"]
    row = [f"{migration.result()['seconds'][0]:.1f}", f"{max(seconds) * 1000:.0f}"]
    show("Upgrading a million organizations", ["migration, s", "slowest read, ms"], [row])


def census(arena):
    """Time what `deploy` asks of the read function, with an add-on for every organization."""
    url, rows = arena.database("census", 1_000_000), []
    for statement in (ADD_ONS, "VACUUM ANALYZE"):
        arena.sql(url, statement)
    with arena.ours("read", url) as read:
        for of in ("answers", "prices"):
            started, counted, request = time.perf_counter(), 0, {"census": of}
            while request.get("after", True):
                page = read.ask([request])["answer"]
                counted += sum(each["organizations"] for each in page["groups"])
                request["after"] = page["after"]
            assert counted == 1_000_000
            rows.append([of, f"{time.perf_counter() - started:.1f}"])
    show("Counting a million organizations", ["by", "seconds"], rows)
