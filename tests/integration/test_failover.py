"""The database's address moves between two real servers, and the old one stays up."""

import json
import shutil
from contextlib import ExitStack
from types import SimpleNamespace

import psycopg
import pytest
import trustme

from entitlements.errors import DatabaseUnavailable
from entitlements.storage.database import Database
from entitlements_tools.local_stack.gateway import http_event
from entitlements_tools.local_stack.postgres import (
    THROWAWAY,
    embedded_postgres,
    give_to_postgres,
    scratch_folder,
)
from tests.support.pgbouncer import pgbouncer
from tests.support.races import eventually
from tests.support.relay import relay_to
from tests.support.stripe_events import CUSTOMER, ORG, T0, outcomes, row, sub, updated


def ask(server, query):
    with psycopg.connect(server.superuser_url(), autocommit=True) as connection:
        cursor = connection.execute(query)
        return cursor.fetchone()[0] if cursor.description else None


@pytest.fixture
def pair():
    """A primary, a standby that streams from it, and an address that leads to the primary."""
    with ExitStack() as cleanup:
        first, second = (cleanup.enter_context(scratch_folder()) for _ in range(2))
        primary = cleanup.enter_context(embedded_postgres(first, settings=THROWAWAY))
        primary.stop()
        shutil.copytree(first, second, dirs_exist_ok=True)
        (second / "data/standby.signal").touch()
        give_to_postgres(*second.rglob("*"))
        primary.start()
        settings = THROWAWAY | {"primary_conninfo": primary.superuser_url()}
        standby = cleanup.enter_context(
            embedded_postgres(second, binaries=primary.binaries, settings=settings)
        )
        address = cleanup.enter_context(relay_to(primary.url()))

        def lead_to(server):
            written = ask(primary, "SELECT pg_current_wal_flush_lsn()::text")
            eventually(lambda: ask(standby, f"SELECT pg_last_wal_replay_lsn() >= '{written}'"))
            address.upstream = "127.0.0.1", server.port

        yield SimpleNamespace(primary=primary, standby=standby, url=address.url, lead_to=lead_to)


@pytest.fixture
def stack(make_stack, pair):
    stack = make_stack(DATABASE_URL=pair.url)
    stack.admin("migrate")
    stack.register(ORG, CUSTOMER)
    stack.stripe.put(sub(), T0)
    stack.key = stack.admin("create_key", name="app", scopes=["read", "register"])["key"]
    return stack


def writes(stack, n):
    """A call of each function that writes. Those behind a gateway return their status."""
    body = json.dumps({"organization_id": f"by_http_{n}"})
    request = http_event(
        "POST", "/v1/organizations", {"Authorization": f"Bearer {stack.key}"}, body
    )
    deal = {"organization_id": ORG, "reason": "deal", "actor": "sales"}
    return {
        "billing": lambda: stack.billing("sync", ORG),
        "webhook": lambda: stack.deliver(updated(sub(seats=n), T0 + 10**8 + n)).status,
        "api": lambda: stack.functions["api"](request)["statusCode"],
        "register": lambda: stack.register(f"org_{n}0"),
        "admin": lambda: stack.admin("override", **deal, limit="projects", value=n),
        "usage": lambda: stack.usage("consume", ORG, name="api_calls", key=str(n)),
    }


def all_work(stack, n):
    results = {name: write() for name, write in writes(stack, n).items()}
    assert (results["webhook"], results["api"]) == (200, 200)
    answer = stack.read(ORG)
    assert (answer["seats"], answer["limits"]["projects"]) == (n, n)


def test_after_one_call_on_a_standby_each_function_is_back_on_the_primary(stack, pair):
    pair.lead_to(pair.standby)
    stack.stop()
    assert row(stack, "plan") == "free"
    event = updated(sub(plan="team"), T0 + 1)
    assert stack.deliver(event).status == 503
    for name, write in writes(stack, 2).items():
        if name in ("webhook", "api"):
            assert write() == 503
        else:
            with pytest.raises(DatabaseUnavailable, match="read-only"):
                write()
    with pytest.raises(DatabaseUnavailable, match="read-only"):
        stack.admin("migrate")

    pair.lead_to(pair.primary)
    ask(pair.standby, "SELECT pg_wal_replay_pause()")  # so that a read from it would be old
    assert (outcomes(stack, event), row(stack, "plan")) == (["applied"], "team")
    all_work(stack, 3)


def test_warm_functions_leave_an_old_primary_that_has_been_made_read_only(stack, pair):
    all_work(stack, 2)
    pair.lead_to(pair.standby)
    ask(pair.primary, "ALTER SYSTEM SET default_transaction_read_only = on")
    ask(pair.primary, "SELECT pg_reload_conf()")
    eventually(lambda: ask(pair.primary, "SHOW transaction_read_only") == "on")
    assert ask(pair.standby, "SELECT pg_promote()")
    all_work(stack, 3)


@pytest.mark.slow
def test_behind_a_pooler_connections_are_kept_again_after_a_promotion(stack, pair):
    pair.lead_to(pair.standby)
    with pgbouncer(pair.standby, trustme.CA()) as port:
        url = pair.primary.url().replace(f":{pair.primary.port}", f":{port}")
        db = Database(lambda fresh: url)
        kept = []
        for step in ("SELECT true", "SELECT pg_promote()"):
            assert ask(pair.standby, step)
            db.rows("SELECT")
            db.end_call()
            kept.append(db.is_connected)
        db.close()
    assert kept == [False, True]
