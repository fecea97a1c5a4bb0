"""Deletes old event ids and failed events. Audit rows are never deleted."""

from collections.abc import Callable

from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

BATCH = 10_000  # rows in one statement, which must end within the role's time limit


def prune(db: Database, is_time_up: Callable[[], bool] = lambda: True) -> dict[str, int]:
    """Delete one batch of each kind, and more while there is time, to keep up with any rate."""
    pruned = dict.fromkeys(SQL, 0)
    for what, query in SQL.items():
        while True:
            deleted = len(db.rows(query, batch=BATCH))
            pruned[what] += deleted
            if deleted < BATCH or is_time_up():
                break
    return pruned
