"""Where connections are limited, each function gets a share, so that none can starve another."""

from collections.abc import Iterable
from typing import NamedTuple

from entitlements.storage.connection import Connection
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

# A function that Lambda has frozen would otherwise keep its place for a long time.
IDLE_TIME = "2min"

_WEIGHTS = {
    "read": 20,
    "webhook": 10,
    "register": 5,
    "admin": 3,
    "billing": 4,
    "usage": 10,
    "api": 15,
    "sql": 2,
}


def divide(connections: int, purposes: Iterable[str]) -> dict[str, int]:
    """Divide the connections among the functions. One is kept back for the migrate function."""
    shares = dict.fromkeys(sorted(purposes), 1)
    spare = connections - 1 - len(shares)
    # The sweep always holds one of admin's, so admin is the first to need a second.
    for purpose in sorted(shares, key=lambda each: (each != "admin", -_WEIGHTS[each])):
        if spare > 0:
            shares[purpose] += 1
            spare -= 1
    weights = sum(_WEIGHTS[each] for each in shares)
    return {each: n + max(0, spare) * _WEIGHTS[each] // weights for each, n in shares.items()}


def most_kept(share: int) -> int:
    """Return how many instances of a function may keep their connection between calls.

    Lambda freezes an instance with whatever it holds. If the instances of a burst kept the whole
    share, each later call that reached another instance would fail. So some slots stay free, for
    instances that connect for one call.
    """
    return min(max(share - max(2, share // 4), 1), share - 1)


class ShareFull(Exception):
    """The function's other instances hold all of its connections."""


class Share(NamedTuple):
    """A share that we enforce ourselves, for functions that all use the owner's login."""

    name: str
    connections: int


def take_slot(connection: Connection, share: Share | None) -> bool:
    """Count a new connection, and return whether it may be kept. Raises if it is one too many.

    Without `share`, the limit is that of the login's role, which Postgres enforces itself. Behind
    a pooler nothing is counted: the sessions are not ours, and its pool is the limit.
    """
    if share is None:
        role = connection.rows(SQL["count_for_role"], {})
        is_early = not role or role[0]["count"] <= most_kept(role[0]["limit"])
        return is_early or connection.is_pooled()
    if connection.is_pooled():
        return True
    connection.rows(SQL["join"], {"name": share.name, "idle": IDLE_TIME})
    (sessions,) = connection.rows(SQL["count"], {})
    if sessions["count"] > share.connections:
        raise ShareFull
    return bool(sessions["count"] <= most_kept(share.connections))
