"""Applies the files in schema/, in order and once each, and keeps `plans` equal to the catalog."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import psycopg

from entitlements.core.catalog import Catalog
from entitlements.core.text import decode
from entitlements.errors import DatabaseError, MigrationError
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

# Builds copy schema/ into the package. A checkout has it at its top.
_PACKAGE = Path(__file__).resolve().parents[1]
SCHEMA = _PACKAGE / "schema" if (_PACKAGE / "schema").is_dir() else _PACKAGE / "../../../schema"

# Long enough to build an index on a large table, and to wait for another runner that does.
MIGRATION_SECONDS = 240.0


class Migration(NamedTuple):
    name: str
    sql: str

    @property
    def checksum(self) -> str:
        return hashlib.sha256(self.sql.encode()).hexdigest()


def migrate(db: Database, catalog: Catalog, folder: Path = SCHEMA) -> dict[str, Any]:
    """All in one transaction: a failure leaves the database as it was."""
    with db.transaction():
        lock_schema(db)
        db.rows(SQL["limit_lock_waits"])
        db.rows(SQL["create_ledger"])
        todo = pending(db, folder)
        for migration in todo:
            _apply(db, migration)
        return {"applied": [migration.name for migration in todo], **_align_plans(db, catalog)}


def lock_schema(db: Database) -> None:
    db.rows(SQL["lock"])


def pending(db: Database, folder: Path = SCHEMA) -> list[Migration]:
    """Applied migrations that we do not have are fine: old code may run on a newer schema."""
    # decode() evens out line ends, so that a Windows checkout has the same checksums.
    files = [Migration(p.name, decode(p.read_bytes())) for p in sorted(folder.glob("[0-9]*.sql"))]
    if not files:
        raise MigrationError(f"There are no migrations in {folder}. Build the layer again.")
    rows = db.rows(SQL["applied"]) if db.value(SQL["has_ledger"]) else []
    applied = {row["name"]: row["checksum"] for row in rows}
    for migration in files:
        if applied.get(migration.name, migration.checksum) != migration.checksum:
            raise MigrationError(
                f"{migration.name} was edited after it was applied. "
                "Restore it, and put the change in a new migration."
            )
    return [migration for migration in files if migration.name not in applied]


def stored_plans(db: Database) -> set[str]:
    return {row["name"] for row in db.rows(SQL["plans"])}


def _apply(db: Database, migration: Migration) -> None:
    try:
        db.rows(migration.sql)
    except DatabaseError as error:
        cause = error.__cause__
        words = cause.diag.message_primary if isinstance(cause, psycopg.Error) else None
        raise MigrationError(
            f"{migration.name} failed, and nothing was changed: {words or error}"
        ) from error
    db.rows(SQL["record"], name=migration.name, checksum=migration.checksum)


def _align_plans(db: Database, catalog: Catalog) -> dict[str, list[str]]:
    stored = stored_plans(db)
    added = [name for name in catalog.plans if name not in stored]
    removed = sorted(stored - catalog.plans.keys())
    if in_use := db.value(SQL["plans_in_use"], names=removed):
        raise MigrationError(
            f"Plan {in_use!r} is gone from the catalog but still in use. Keep [plans.{in_use}], "
            "move its prices to another plan, run `reconcile`, revoke its grants, then remove it."
        )
    db.rows(SQL["add_plans"], names=added)
    db.rows(SQL["remove_plans"], names=removed)
    return {"plans_added": added, "plans_removed": removed}
