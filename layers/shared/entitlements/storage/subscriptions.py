"""Questions about the stored subscriptions as a whole."""

from pydantic_core import to_json

from entitlements.core.account import Record
from entitlements.core.shapes import Subscription
from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

# However many subscriptions there are, one statement stays far below the role's time limit.
OWNERLESS_PAGE_SIZE = 20_000


def latest_revision(db: Database) -> int:
    """Return the latest revision. Read it before a fetch, to notice a write during the fetch."""
    return int(db.read(SQL["latest_revision"])[0]["last_value"])


def stored_state(db: Database, subscription_id: str) -> Subscription | None:
    rows = db.read(SQL["stored_state"], id=subscription_id)
    return Subscription.model_validate(rows[0]["state"]) if rows else None


def save_matches(db: Database, record: Record) -> None:
    plan, price_id, lookup_key = record.match or (None, None, None)
    db.rows(
        SQL["save_matches"],
        id=record.subscription.id,
        plan=plan,
        price_id=price_id,
        lookup_key=lookup_key,
        other_matches=to_json(record.other_matches).decode(),
        is_planless=record.is_planless,
    )


def matched_by(db: Database, price_id: str, ids: list[str]) -> set[str]:
    """Return those of these subscriptions that have a stored match for this price."""
    return {row["id"] for row in db.read(SQL["matched_by"], price_id=price_id, ids=ids)}


def unconfirmed(db: Database) -> list[str]:
    """List the subscriptions that are due to be confirmed."""
    return [row["id"] for row in db.read(SQL["unconfirmed"])]


def postpone(db: Database, subscription_id: str, error: str, *, at_once: bool) -> None:
    """Note a failure to confirm. Without `at_once`, the first failure causes no pause."""
    db.rows(SQL["postpone"], id=subscription_id, error=error, at_once=at_once)


def postponed(db: Database) -> list[Row]:
    return db.read(SQL["postponed"])


def unconfirmed_backlog(db: Database) -> tuple[int, int]:
    """Return the number of unconfirmed subscriptions, and the age of the oldest in seconds."""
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
    after_id: str,
    limit: int,
) -> list[Row]:
    """List the running subscriptions that were created in a span of time.

    Those in `ids`, and those that were written after `revision`, are left out.
    """
    return db.rows(
        SQL["running_except"],
        ids=ids,
        after=after,
        until=until,
        customer_id=customer_id,
        revision=revision,
        after_id=after_id,
        limit=limit,
    )


def addons_in_use(db: Database) -> list[str]:
    return [row["name"] for row in db.read(SQL["addons_in_use"])]


def ownerless(db: Database, limit: int) -> list[Subscription]:
    """List running subscriptions with a plan or an add-on, whose customer is not linked."""
    found: list[Subscription] = []
    after = ""
    while len(found) < limit:
        (page,) = db.read(
            SQL["ownerless"], after=after, page_size=OWNERLESS_PAGE_SIZE, limit=limit - len(found)
        )
        found += map(Subscription.model_validate, page["states"])
        if page["count"] < OWNERLESS_PAGE_SIZE:
            break
        after = page["last"]
    return found
