"""Applies the files in schema/, in order and once each, and keeps `plans` equal to the catalog."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import psycopg
from psycopg import errors

from entitlements.core.catalog import Catalog
from entitlements.core.text import decode
from entitlements.errors import DatabaseError, MigrationError
from entitlements.storage import plans
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

# Builds copy schema/ into the package. A checkout has it at its top.
_PACKAGE = Path(__file__).resolve().parents[1]
SCHEMA = _PACKAGE / "schema" if (_PACKAGE / "schema").is_dir() else _PACKAGE / "../../../schema"

# Long enough to build an index on a large table, and to wait for another runner that does.
MIGRATION_SECONDS = 240.0

_OWN_SCHEMA = (
    "Set DATABASE_SCHEMA, or a stack's DatabaseSchema, to a schema for this service alone, "
    "such as `entitlements`."
)


class Migration(NamedTuple):
    name: str
    sql: str

    @property
    def checksum(self) -> str:
        return hashlib.sha256(self.sql.encode()).hexdigest()


def migrate(
    db: Database, catalog: Catalog, folder: Path = SCHEMA, *, stack: str | None = None
) -> dict[str, Any]:
    """Apply the pending migrations in one transaction, so that a failure changes nothing.

    With `stack`, the schema is marked as that stack's, and one that another has marked is refused.
    """
    with db.transaction():
        _refuse_data_elsewhere(db)
        lock_schema(db)
        if owner := db.value(SQL["other_owner"]):  # so that old and new objects have one owner
            db.rows(f"SET LOCAL ROLE {owner}")
        earlier = set(own_objects(db))
        if not db.value(SQL["has_schema"]):
            _run(db, SQL["create_schema"], f"Creating the schema {db.schema}")
        todo = pending(db, folder)
        _run(db, SQL["create_ledger"], f"Creating a table in the schema {db.schema}")
        for migration in todo:
            _run(db, migration.sql, migration.name)
            db.rows(SQL["record"], name=migration.name, checksum=migration.checksum)
        _revoke_default_rights(db, earlier)
        if stack:
            _claim(db, stack)
        return {"applied": [migration.name for migration in todo], **plans.align(db, catalog)}


def lock_schema(db: Database) -> None:
    """Until the transaction ends, lock out other migrations and use our schema by default."""
    db.rows(SQL["lock"])
    db.rows(SQL["limit_lock_waits"])
    db.rows(SQL["use_schema"])


def owning_stack(db: Database) -> str | None:
    name: str | None = db.value(SQL["owning_stack"])
    return name


def release_from(db: Database, stack: str) -> None:
    db.rows(SQL["release_from_stack"], name=stack)


def own_objects(db: Database) -> list[str]:
    """List our objects as REVOKE names them. Others may have put their own into our schema."""
    return [row["object"] for row in db.rows(SQL["objects"])]


def newest() -> str:
    """Return the name of this release's last migration."""
    return _files(SCHEMA)[-1].name


def is_ahead(db: Database) -> bool:
    """Whether a later release has migrated the database."""
    return bool(max(row["name"] for row in db.rows(SQL["applied"])) > newest())


def other_writers(db: Database) -> list[str]:
    """List the roles besides the owner that may delete entitlements or audit rows."""
    return [row["role"] for row in db.rows(SQL["other_writers"])]


def pending(db: Database, folder: Path = SCHEMA) -> list[Migration]:
    """List the migrations to apply.

    An applied one that we lack is no error, because old code may run on a newer schema.
    """
    files = _files(folder)
    columns = {row["attname"] for row in db.rows(SQL["ledger_columns"])}
    if columns and not {"name", "checksum", "applied_at"} <= columns:
        raise MigrationError(
            f"The schema {db.schema} has another application's schema_migrations. {_OWN_SCHEMA}"
        )
    rows = db.rows(SQL["applied"]) if columns else []
    applied = {row["name"]: row["checksum"] for row in rows}
    for migration in files:
        if applied.get(migration.name, migration.checksum) != migration.checksum:
            raise MigrationError(
                f"{migration.name} was edited after it was applied. "
                "Restore it, and put the change in a new migration."
            )
    return [migration for migration in files if migration.name not in applied]


def stored_plans(db: Database) -> set[str]:
    return plans.stored(db)


def subscribed_plans(db: Database, names: list[str]) -> list[str]:
    """Return those of these plans that a running subscription is on."""
    return [row["plan"] for row in db.rows(SQL["subscribed_plans"], names=names)] if names else []


def _files(folder: Path) -> list[Migration]:
    # decode() evens out line ends, so that a Windows checkout has the same checksums.
    files = [Migration(p.name, decode(p.read_bytes())) for p in sorted(folder.glob("[0-9]*.sql"))]
    if not files:
        raise MigrationError(f"There are no migrations in {folder}. Build the layer again.")
    return files


def _run(db: Database, statements: str, what: str) -> None:
    try:
        db.rows(statements)
    except DatabaseError as error:
        cause = error.__cause__
        if isinstance(cause, errors.ReadOnlySqlTransaction):
            raise  # it is worth another try
        words = cause.diag.message_primary if isinstance(cause, psycopg.Error) else None
        clashes = isinstance(cause, errors.DuplicateTable | errors.DuplicateFunction)
        raise MigrationError(
            f"{what} failed, and nothing was changed: {words or error}"
            + (f". {_OWN_SCHEMA}" if clashes else "")
        ) from error


def _refuse_data_elsewhere(db: Database) -> None:
    if db.schema == "public" and (other := db.value(SQL["data_elsewhere"])):
        raise MigrationError(f"Our tables are in the schema {other}. Set DATABASE_SCHEMA to it.")


def _revoke_default_rights(db: Database, earlier: set[str]) -> None:
    """Revoke the rights that new objects got by default.

    Postgres lets everyone execute a new function, and default privileges can give far more.
    """
    for row in db.rows(SQL["objects"]):
        if row["object"] not in earlier and row["grantees"]:
            # Postgres has quoted these names itself.
            db.rows(f"REVOKE ALL ON {row['object']} FROM {', '.join(row['grantees'])}")


def _claim(db: Database, stack: str) -> None:
    db.rows(SQL["claim_for_stack"], name=stack)
    if (owner := owning_stack(db)) != stack:
        raise MigrationError(
            f"The schema {db.schema} is in use by the stack {owner}. Give this one another "
            f"DatabaseSchema or, if that stack is gone, empty the table {db.schema}.owning_stack."
        )
