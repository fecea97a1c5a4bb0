"""API keys. Only their hashes are stored, and no key is ever logged."""

import hashlib
import re
import secrets
import time
from collections.abc import Sequence
from typing import Any

from entitlements.errors import InvalidRequest, Unauthorized
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

CACHE_SECONDS = 30  # also how long a revoked key may still work
_BEARER = re.compile(r"(?i:bearer) +(ek_[0-9a-f]{64})")


def create(db: Database, name: str, scopes: Sequence[str]) -> dict[str, Any]:
    key, scopes = f"ek_{secrets.token_hex(32)}", list(dict.fromkeys(scopes))
    if not db.value(SQL["create"], name=name, hash=_hash(key), scopes=scopes):
        raise InvalidRequest(f"name: there is a key {name!r} already. Revoke it, or use another.")
    return {"name": name, "scopes": scopes, "key": key}


def revoke(db: Database, name: str) -> dict[str, Any]:
    if not db.value(SQL["revoke"], name=name):
        # The name is not repeated, because someone may have given the key itself.
        names = ", ".join(each["name"] for each in listing(db)["keys"]) or "none"
        raise InvalidRequest(f"name: no key has this name. There are: {names}.")
    return {"revoked": name}


def listing(db: Database) -> dict[str, Any]:
    return {"keys": db.read(SQL["listing"])}


class KeyChecker:
    """Checks API keys. It caches only valid ones, so that strangers cannot fill its cache."""

    def __init__(self) -> None:
        self._valid: dict[bytes, tuple[float, list[str]]] = {}  # until when, and the scopes

    def scopes(self, db: Database, authorization: str) -> list[str]:
        """Return the key's scopes, or raise Unauthorized. It takes one indexed query at most."""
        found, now = _BEARER.fullmatch(authorization.strip()), time.monotonic()
        if found is None:
            raise Unauthorized("Send an API key in the header `Authorization: Bearer ek_...`.")
        hash = _hash(found[1])
        if hash not in self._valid or now >= self._valid[hash][0]:
            rows = db.read(SQL["scopes"], hash=hash)
            if not rows:
                raise Unauthorized("The API key is not valid, or has been revoked.")
            self._valid[hash] = now + CACHE_SECONDS, rows[0]["scopes"]
        return self._valid[hash][1]


def _hash(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()
