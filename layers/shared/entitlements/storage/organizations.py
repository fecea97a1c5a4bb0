"""Organizations and their links to Stripe customers."""

from collections.abc import Iterable, Iterator

from pydantic_core import to_json

from entitlements.core.account import Account
from entitlements.errors import EntitlementNotFound
from entitlements.storage import accounts
from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def lock(db: Database, organization_id: str, new_customer_id: str | None = None) -> None:
    """Lock the organization, its customer and the one that it is to get."""
    db.rows(SQL["lock"], id=organization_id)
    customer_id = db.value(SQL["lock_link"], id=organization_id)
    for each in sorted(filter(None, {customer_id, new_customer_id})):
        db.rows(SQL["lock_customer"], id=each)


def is_locked(db: Database, organization_id: str) -> bool:
    """Whether `open_account` would have to wait just now."""
    return not db.value(SQL["is_free"], id=organization_id)


def open_account(db: Database, organization_id: str) -> Account:
    """Lock the organization, its customer and its row until the transaction ends, then read."""
    lock(db, organization_id)
    return accounts.open_organization(db, organization_id)


def links(db: Database, ids: list[str], customer_ids: list[str]) -> dict[str, str | None]:
    """Return the links of the organizations that have one of these ids or customers."""
    rows = db.read(SQL["links"], ids=_json(ids), customer_ids=_json(customer_ids))
    return {row["id"]: row["stripe_customer_id"] for row in rows}


def linked_customer(db: Database, organization_id: str) -> str | None:
    """Return the id of the organization's customer, if any. Raises if it was never registered."""
    found = links(db, [organization_id], [])
    if not found:
        raise EntitlementNotFound.of(organization_id)
    return found[organization_id]


def owner_of(db: Database, customer_id: str) -> str | None:
    return next(iter(links(db, [], [customer_id])), None)


def paying_twice(db: Database) -> list[Row]:
    """List the organizations that pay for more than one plan, with their subscriptions."""
    return db.read(SQL["paying_twice"])


def create(db: Database, organization_id: str) -> None:
    db.rows(SQL["create"], id=organization_id)


def link(db: Database, organization_id: str, customer_id: str) -> None:
    db.rows(SQL["link"], id=organization_id, customer_id=customer_id)


def register_simple(db: Database, wanted: dict[str, str | None]) -> list[str]:
    """Create the new organizations, and link those that have no customer. Skip all others.

    Returns the organizations whose new customer has subscriptions or purchases, for which the
    caller must call `register`.
    """
    ids = {"ids": _json(wanted), "customer_ids": _json(wanted.values())}
    with db.transaction():
        db.rows(SQL["lock_customers"], customer_ids=ids["customer_ids"])
        db.rows(SQL["create_many"], **ids)
        db.rows(SQL["link_many"], **ids)
        return [row["id"] for row in db.rows(SQL["links_to_follow"], **ids)]


def page(
    db: Database, after: str, limit: int, plans: list[str] | None, status: str | None
) -> list[str]:
    rows = db.read(SQL["page"], after=after, limit=limit, plans=plans, status=status)
    return [row["organization_id"] for row in rows]


def pending_links(db: Database) -> Iterator[str]:
    return _paged(db, SQL["pending_links"])


def to_refresh(db: Database) -> Iterator[str]:
    """Yield the organizations whose row an early 0.1.0 wrote."""
    return _paged(db, SQL["to_refresh"])


def suspect_rows(db: Database, after: str, limit: int) -> tuple[list[str], str | None]:
    """Find the rows that do not fit their subscriptions, among the next `limit` organizations.

    Also returns the id to continue after, or None after the last page.
    """
    (page,) = db.read(SQL["suspect_rows"], after=after, limit=limit)
    return page["suspects"], page["last"] if page["count"] == limit else None


def take_link_change(db: Database, organization_id: str) -> bool:
    """Whether the link has changed since this was last asked."""
    return bool(db.value(SQL["take_link_change"], id=organization_id))


def delete(db: Database, organization_id: str, *, with_subscriptions: bool) -> None:
    db.rows(SQL["delete"], id=organization_id, with_subscriptions=with_subscriptions)


def _paged(db: Database, query: str) -> Iterator[str]:
    after = ""
    while rows := db.rows(query, after=after):
        yield from (row["id"] for row in rows)
        after = rows[-1]["id"]


def _json(ids: Iterable[str | None]) -> str:
    """Encode the ids as JSON, which is quicker to send than a long array."""
    return to_json(list(ids)).decode()
