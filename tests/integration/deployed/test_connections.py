"""A burst of requests must leave an existing database's own application its connections."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from entitlements.errors import DatabaseUnavailable
from entitlements.runtime import Runtime
from entitlements.storage import database
from entitlements.storage.roles import RIGHTS
from entitlements.storage.shares import divide, most_kept
from entitlements_tools.local_stack.functions import LocalFunction
from tests.support.cloudformation import ALL_ON
from tests.support.deployment import CORE
from tests.support.races import eventually

EXISTING = {"DatabaseHost": "127.0.0.1"}
FEW = EXISTING | ALL_ON | {"DatabaseConnections": "20"}


@pytest.fixture
def burst(deployed, migrator, monkeypatch):
    """Starts many instances of a function, each of which stays in its call."""
    migrator({"action": "migrate"})
    monkeypatch.setattr(database, "WAIT_FOR_A_SLOT_SECONDS", 0)

    def burst(function, copies):
        connected = []
        with monkeypatch.context() as patch:
            for name, value in deployed.environment(function).items():
                patch.setenv(name, value)
            for _ in range(copies):
                db = kept.enter_context(closing(Runtime().db))
                try:
                    db.rows("SELECT")
                except DatabaseUnavailable:
                    break
                connected.append(db)
        return connected

    with ExitStack() as kept:
        yield burst


@pytest.mark.parametrize(
    ("parameters", "most"), [(EXISTING, 40), (FEW, 20), (FEW | {"DatabaseLogins": "owner"}, 20)]
)
def test_a_burst_stays_within_the_limit_and_starves_no_function(deployed, burst, sql, most):
    held = {function: burst(function, most) for function in reversed(deployed.functions)}
    assert min(map(len, held.values())) >= 2
    assert most / 2 < sum(map(len, held.values())) < most
    assert held["read"][0].value("SHOW idle_session_timeout") == "2min"

    ours = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND usename ~ '_'"
    eventually(lambda: len(sql(ours)) == sum(map(len, held.values())))
    held["read"].pop().close()
    eventually(lambda: burst("read", 1))


@pytest.mark.parametrize("parameters", [FEW, FEW | {"DatabaseLogins": "owner"}])
def test_after_a_burst_every_copy_works_and_only_the_first_keep_a_connection(
    stack, sql, monkeypatch
):
    monkeypatch.setattr(database, "WAIT_FOR_A_SLOT_SECONDS", 60)  # the machine may be busy
    share = divide(20, stack.environments)["read"]
    copies = [LocalFunction("read", stack.environments["read"]) for _ in range(3 * share)]
    stack.stop()

    def read(copy):
        return copy({"organization_id": "org_1"})["plan"]

    def sessions():
        ours = "datname = current_database() AND usename ~ '_'"
        return {each["pid"] for each in sql(f"SELECT pid FROM pg_stat_activity WHERE {ours}")}

    with ExitStack() as cleanup, ThreadPoolExecutor(len(copies)) as pool:
        for copy in copies:
            cleanup.callback(copy.stop)
        assert set(pool.map(read, copies)) == {"free"}
        for copy in copies:
            eventually(lambda: len(sessions()) <= most_kept(share))
            assert read(copy) == "free"
        eventually(lambda: len(sessions()) == most_kept(share))
        kept = sessions()
        assert set(map(read, copies)) == {"free"}
        eventually(lambda: sessions() == kept)


@pytest.mark.parametrize("parameters", [FEW, FEW | {"DatabaseLogins": "owner"}])
def test_a_copy_that_finds_the_share_full_tries_again(burst, monkeypatch):
    held = burst("read", 20)
    monkeypatch.setattr(database, "WAIT_FOR_A_SLOT_SECONDS", 60)
    monkeypatch.setattr(database.random, "uniform", lambda *_: held[0].close() or 0.01)
    assert len(burst("read", 1)) == 1


def test_a_quarter_of_a_share_and_two_places_at_least_stay_free_unless_it_is_tiny():
    assert list(map(most_kept, (1, 2, 3, 4, 9, 12, 18))) == [0, 1, 1, 2, 7, 9, 14]


@pytest.mark.parametrize("parameters", [{}])
def test_behind_the_stacks_own_proxy_there_is_no_limit(burst):
    assert len(burst("admin", 12)) == 12


@pytest.mark.parametrize("purposes", [CORE, RIGHTS])
def test_the_shares_leave_one_for_the_migrations(purposes):
    for connections in range(10, 200):
        shares = divide(connections, purposes)
        assert sum(shares.values()) < connections
        assert (min(shares.values()) >= 1, shares["admin"] >= 2) == (True, True)
