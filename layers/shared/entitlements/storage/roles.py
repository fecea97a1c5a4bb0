"""One database role per function, with no more rights than that function uses."""

from collections.abc import Mapping

from psycopg import sql

from entitlements.storage.database import Database
from entitlements.storage.migrations import lock_schema
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

RIGHTS = {
    "read": ("to_read",),
    "register": ("to_read", "to_change_rows", "to_register"),
    "webhook": ("to_change_rows", "to_handle_events"),
    "admin": ("to_read", "to_change_rows", "to_handle_events", "to_register", "to_operate"),
}


def provision(db: Database, logins: Mapping[str, tuple[str, str]]) -> None:
    """Make each function's role match its username and password. Others see only the result."""
    with db.transaction():
        lock_schema(db)
        database = sql.Identifier(db.value(SQL["database"]))
        db.rows(sql.SQL(SQL["no_temporary_tables"]).format(database=database).as_string())
        for function, (name, password) in logins.items():
            steps = [] if db.value(SQL["exists"], name=name) else ["create"]
            values = {
                "role": sql.Identifier(name),
                "verifier": sql.Literal(db.password_verifier(name, password)),
            }
            for step in (*steps, "reset", *RIGHTS[function]):
                db.rows(sql.SQL(SQL[step]).format(**values).as_string())
