"""One database role per function, with no more rights than that function uses."""

from collections.abc import Mapping

from psycopg import sql

from entitlements.errors import ConfigurationError
from entitlements.storage import migrations
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

SQL_READER = "sql"  # the optional login for people and reports
RIGHTS = {
    "read": ("to_read",),
    "register": ("to_read", "to_change_rows", "to_register"),
    "webhook": ("to_change_rows", "to_handle_events"),
    "admin": ("to_read", "to_change_rows", "to_handle_events", "to_register", "to_operate"),
    SQL_READER: ("to_query",),
}
# Each role's part of the connections, where these are limited.
_SHARES = {"read": 0.5, "webhook": 0.25, "register": 0.125, "admin": 0.075, SQL_READER: 0.05}


def provision(
    db: Database, logins: Mapping[str, tuple[str, str]], connections: int | None = None
) -> None:
    """Give each purpose's role its password and rights. Others see only the result.

    `connections` is how many the roles may have in all.
    """
    with db.transaction():
        migrations.lock_schema(db)
        (server,) = db.rows(SQL["server"])
        if logins and not server["may_create_roles"]:
            raise ConfigurationError(
                "The owner's login may not create roles. Give it CREATEROLE, or deploy with "
                "DatabaseLogins=owner and without SqlReader."
            )
        if db.schema == "public":  # only the stack's own database is used with this schema
            _run(db, "no_temporary_tables", database=sql.Identifier(db.value(SQL["database"])))

        managed = {row["name"]: row for row in db.rows(SQL["managed"])}
        for purpose, (username, password) in logins.items():
            name = username.partition(".")[0]  # Supabase's pooler knows it as `role.project`
            # Neon refuses a hashed password. Elsewhere the hash keeps it out of the server's log.
            secret = password if server["is_neon"] else db.password_verifier(name, password)
            reset_for = managed[name]["reset_for"] if name in managed else ""
            _set_up(db, name, purpose, secret, reset_for, connections)
        for name, row in managed.items():
            if row["purpose"] == SQL_READER and SQL_READER not in logins:
                _drop(db, name)


def drop_all(db: Database) -> None:
    """For a stack that is being deleted from a server that stays."""
    with db.transaction():
        migrations.lock_schema(db)
        for row in db.rows(SQL["managed"]):
            _drop(db, row["name"])


def _set_up(
    db: Database, name: str, purpose: str, password: str, reset_for: str, connections: int | None
) -> None:
    role, release = sql.Identifier(name), migrations.newest()
    if not db.value(SQL["exists"], name=name):
        _run(db, "create", role=role)
    if reset_for < release:
        _run(db, "revoke", role=role)
        db.rows(SQL["record"], name=name, purpose=purpose, release=release)
    _run(
        db,
        "set_up",
        role=role,
        password=sql.Literal(password),
        connections=sql.Literal(max(1, int(connections * _SHARES[purpose])) if connections else -1),
        # A function that Lambda has frozen would otherwise keep its place for a long time.
        idle=sql.Literal("2min" if connections else "0"),
    )
    for rights in RIGHTS[purpose]:
        _run(db, rights, role=role)


def _drop(db: Database, name: str) -> None:
    for step in ("revoke", "drop"):
        _run(db, step, role=sql.Identifier(name))
    db.rows(SQL["forget"], name=name)


def _run(db: Database, step: str, **values: sql.Composable) -> None:
    db.rows(sql.SQL(SQL[step]).format(schema=sql.Identifier(db.schema), **values).as_string())
