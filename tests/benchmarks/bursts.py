"""More instances of a function than its share of the connections, each in a process of its own."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import count
from random import Random
from statistics import median

import trustme
from psycopg.conninfo import make_conninfo

from entitlements.storage import roles, shares
from entitlements.storage.database import Database
from entitlements_tools.local_stack.logs import NO_METRICS
from entitlements_tools.local_stack.stack import Stack
from tests.benchmarks.arena import show
from tests.support.released import LAST
from tests.support.tls_postgres import tls_postgres

FUNCTIONS = ("webhook", "read", "register", "admin", "billing", "usage", "api")
CONNECTIONS = 40
SHARES = shares.divide(CONNECTIONS, FUNCTIONS)
LOOKUP = {"organization_id": "quiet"}


@contextmanager
def limited_database(arena):
    """Start a Postgres with TLS and passwords, and yield a function that makes settings for it."""
    authority, ca_file = trustme.CA(), arena.folder / "ca.pem"
    authority.cert_pem.write_to_path(ca_file)
    with tls_postgres(authority) as server:
        owner = make_conninfo(server.url(), sslmode="verify-full", sslrootcert=str(ca_file))
        arena.sql(server.superuser_url(), "ALTER ROLE entitlements CREATEROLE")
        stack = Stack(arena.settings | NO_METRICS | {"DATABASE_URL": owner})
        stack.admin("migrate")
        stack.register("quiet")
        stack.register("busy")
        stack.admin(
            "override",
            organization_id="busy",
            limit="api_calls",
            value="unlimited",
            reason="r",
            actor="a",
        )
        stack.stop()
        db = Database(lambda fresh: owner)
        roles.provision(db, {name: (f"as_{name}", "secret") for name in FUNCTIONS}, CONNECTIONS)
        db.close()

        def settings(function, logins):
            usual = arena.settings | {"KEEP_GOING": "1", "DATABASE_CONNECTIONS": str(CONNECTIONS)}
            if logins == "roles":
                return usual | {
                    "DATABASE_URL": make_conninfo(owner, user=f"as_{function}", password="secret")
                }
            shared = {"DATABASE_SHARED_BY": " ".join(FUNCTIONS), "DATABASE_SHARE": function}
            return usual | shared | {"DATABASE_URL": owner}

        yield settings


@contextmanager
def copies_of(arena, release, function, environment, number):
    with ExitStack() as cleanup:
        copies = [
            cleanup.enter_context(
                arena.released(release, function, environment=environment)
                if release
                else arena.ours(function, environment=environment)
            )
            for _ in range(number)
        ]
        for copy in copies:
            copy.ask([])
        yield copies


def bursts(arena):
    rows = []
    with limited_database(arena) as settings:
        for release in (LAST, None):
            for logins in ("roles", "owner"):
                with copies_of(
                    arena, release, "read", settings("read", logins), 3 * SHARES["read"]
                ) as copies:
                    row = [release or "today", logins, *_burst_of_reads(copies)]
                with copies_of(arena, release, "usage", settings("usage", logins), 13) as copies:
                    rows.append([*row, _beside_a_busy_organization(copies)])
    columns = ["", "logins", "burst fails", "later calls fail", "ms, kept", "ms, not kept"]
    show(
        f"{3 * SHARES['read']} copies of read", [*columns, "consume fails beside 12 callers"], rows
    )


def _burst_of_reads(copies):
    with ThreadPoolExecutor(len(copies)) as pool:
        burst = list(pool.map(lambda copy: copy.ask([LOOKUP]), copies))
    later = {copy: [] for copy in copies}
    for copy in Random(1).sample(copies * 8, 8 * len(copies)):
        later[copy].append(copy.ask([LOOKUP]))
    p50 = [median(each["seconds"][0] for each in calls) * 1000 for calls in later.values()]
    every = [each for calls in later.values() for each in calls]
    return _failures(burst), _failures(every), f"{min(p50):.2f}", f"{median(sorted(p50)[-5:]):.1f}"


def _beside_a_busy_organization(copies):
    keys, ends_at = count(), time.monotonic() + 10

    def consume(copy, id):
        calls = []
        while time.monotonic() < ends_at:
            request = {"action": "consume", "organization_id": id, "name": "api_calls"}
            calls.append(copy.ask([request | {"key": f"{ends_at} {next(keys)}"}]))
        return calls

    with ThreadPoolExecutor(len(copies)) as pool:
        busy = [pool.submit(consume, copy, "busy") for copy in copies[1:]]
        time.sleep(0.5)
        quiet = consume(copies[0], "quiet")
    assert all(each.result() for each in busy)
    return _failures(quiet)


def _failures(calls):
    return f"{sum('raised' in each['answer'] for each in calls)} of {len(calls)}"
