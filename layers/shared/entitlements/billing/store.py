"""What billing keeps in Postgres."""

from datetime import timedelta
from typing import NamedTuple

from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


class Attempt(NamedTuple):
    """An attempt to create an organization's customer."""

    key: str
    started_at: int
    age: int  # in seconds


class Bucket(NamedTuple):
    size: int
    refill: timedelta  # how long one token takes to come back


def begin_attempt(db: Database, organization_id: str) -> Attempt:
    """Begin an attempt to create the customer, or join the one that is under way."""
    (row,) = db.rows(SQL["begin_attempt"], organization_id=organization_id)
    return Attempt(**row)


def end_attempt(db: Database, organization_id: str, attempt: Attempt) -> None:
    db.rows(SQL["end_attempt"], organization_id=organization_id, key=attempt.key)


def has_a_running_subscription(db: Database, customer_id: str) -> bool:
    return bool(db.value(SQL["has_a_running_subscription"], customer_id=customer_id))


def has_had_a_trial(db: Database, organization_id: str) -> bool:
    return bool(db.value(SQL["has_had_a_trial"], organization_id=organization_id))


def take_token(db: Database, organization_id: str | None, bucket: Bucket) -> bool:
    """Take a token of a rate limit, or return False if none is left.

    Without an organization, it is taken from the bucket that all share.
    """
    return bool(db.value(SQL["take_token"], organization_id=organization_id, **bucket._asdict()))


def refill(db: Database, organization_id: str) -> None:
    db.rows(SQL["refill"], organization_id=organization_id)
