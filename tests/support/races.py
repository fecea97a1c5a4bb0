"""Stops a transaction at a chosen write, so that a race runs the same way every time."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

BLOCKED = """
SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'
"""
KILL_OTHERS = """
SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
WHERE datname = current_database() AND usename = current_user AND pid <> pg_backend_pid()
"""


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


@contextmanager
def gate(sql, table):
    """While this is open, whoever has written to `table` waits, uncommitted."""
    sql(f"""
        CREATE OR REPLACE FUNCTION wait_at_gate() RETURNS trigger
        LANGUAGE plpgsql SET lock_timeout = 0 AS $$
        BEGIN PERFORM pg_advisory_xact_lock_shared(7); RETURN NULL; END $$;
        CREATE OR REPLACE TRIGGER gate AFTER INSERT OR UPDATE ON {table}
        FOR EACH ROW EXECUTE FUNCTION wait_at_gate();
        SELECT pg_advisory_lock(7);
    """)
    try:
        yield
    finally:
        sql("SELECT pg_advisory_unlock(7)")


def race(sql, table, first, second):
    """Runs `second` as far as it gets while `first` is held after writing to `table`."""
    with ThreadPoolExecutor() as pool:
        with gate(sql, table):
            held = pool.submit(first)
            eventually(lambda: sql(BLOCKED))
            rival = pool.submit(second)
            eventually(lambda: rival.done() or len(sql(BLOCKED)) >= 2)
        return held.result(), rival.result()
