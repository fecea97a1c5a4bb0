"""Questions about the stored subscriptions as a whole."""

from collections.abc import Iterator

from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def latest_revision(db: Database) -> int:
    """Read before a fetch: a record with a higher revision was written after the fetch began."""
    return int(db.value(SQL["latest_revision"]))


def unconfirmed(db: Database) -> Iterator[str]:
    revision, since, after = latest_revision(db), None, ""
    while rows := db.rows(SQL["unconfirmed"], since=since, id=after, revision=revision):
        yield from (row["id"] for row in rows)
        since, after = rows[-1]["unconfirmed_since"], rows[-1]["id"]


def unconfirmed_backlog(db: Database) -> tuple[int, int]:
    """How many, and the age of the oldest in seconds."""
    (row,) = db.rows(SQL["unconfirmed_backlog"])
    return row["count"], row["age"]


def running_except(
    db: Database,
    ids: list[str],
    *,
    after: int | None,
    until: int | None,
    customer_id: str | None,
    revision: int,
) -> list[Row]:
    """Those created in a span of time that are not among `ids`, nor written after `revision`."""
    return db.rows(
        SQL["running_except"],
        ids=ids,
        after=after,
        until=until,
        customer_id=customer_id,
        revision=revision,
    )
