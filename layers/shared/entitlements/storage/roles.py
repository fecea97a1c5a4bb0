"""One database role per function, with no more rights than that function uses."""

from collections.abc import Iterable, Mapping

from psycopg import sql

from entitlements.errors import ConfigurationError, DatabaseError
from entitlements.storage import migrations, shares
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

SQL_READER = "sql"  # the optional login for people and reports
_LINKING = ("to_read", "to_change_rows", "to_link")
_STORING = ("to_store_subscriptions", "to_store_purchases")
_HANDLING_EVENTS = (*_STORING, "to_handle_events")
RIGHTS = {
    "read": ("to_read", "to_take_a_census"),
    "register": (*_LINKING, "to_register", "for_the_first_release"),
    "webhook": ("to_change_rows", *_HANDLING_EVENTS, "for_the_first_release"),
    "admin": (
        *_LINKING,
        *_HANDLING_EVENTS,
        "to_register",
        "to_operate",
        "to_see_usage",
        "to_prune_usage",
        "for_the_first_release",
    ),
    "billing": (*_LINKING, *_STORING, "to_bill"),
    "usage": ("to_read", "to_see_usage", "to_count_usage"),
    "api": (*_LINKING, "to_register", "to_check_keys"),
    SQL_READER: ("to_query",),
}
# These two functions get more rights while usage is on.
_WITH_USAGE = {"api": RIGHTS["usage"], "billing": ("to_see_totals",)}
# The roles of these are dropped when they are switched off.
_OPTIONAL = ("billing", "usage", "api", SQL_READER)


def provision(
    db: Database,
    logins: Mapping[str, tuple[str, str]],
    connections: int | None = None,
    shared_by: Iterable[str] = (),
) -> None:
    """Set each role's password and rights, in one transaction. A *purpose* names who uses a role.

    `connections` is how many the stack may have in all. `shared_by` names the purposes that take a
    share of them without having a role.
    """
    limits = shares.divide(connections, {*logins, *shared_by}) if connections else {}
    with db.transaction():
        migrations.lock_schema(db)
        (server,) = db.rows(SQL["server"])
        if logins and not server["may_create_roles"]:
            raise ConfigurationError(
                "The owner's login may not create roles. Give it CREATEROLE, or deploy with "
                "DatabaseLogins=owner and without SqlReader."
            )
        if db.schema == "public":  # only the stack's own database is used with this schema
            _run(db, "no_temporary_tables", database=_database(db))

        for purpose, (username, password) in logins.items():
            name = username.partition(".")[0]  # Supabase's pooler knows it as `role.project`
            # Neon refuses a hashed password. Elsewhere the hash keeps it out of the server's log.
            secret = password if server["is_neon"] else db.password_verifier(name, password)
            _set_up(db, name, purpose, secret, limits.get(purpose))
            borrowed = _WITH_USAGE.get(purpose, ()) if "usage" in logins else ()
            for rights in (*RIGHTS[purpose], *borrowed):
                _run(db, rights, role=sql.Identifier(name))
        for row in db.rows(SQL["managed"]):
            if row["purpose"] in _OPTIONAL and row["purpose"] not in logins:
                _drop(db, row["name"])


def drop_all(db: Database) -> None:
    """Drop all our roles, when a stack is deleted from a server that stays."""
    with db.transaction():
        migrations.lock_schema(db)
        for row in db.rows(SQL["managed"]):
            _drop(db, row["name"])


def _set_up(db: Database, name: str, purpose: str, password: str, connections: int | None) -> None:
    role, release = sql.Identifier(name), migrations.newest()
    if not db.value(SQL["exists"], name=name):
        _run(db, "create", role=role)
    if not migrations.is_ahead(db):  # a rollback must leave the newer release its rights
        _revoke_all(db, role)
    db.rows(SQL["record"], name=name, purpose=purpose, release=release)
    _run(
        db,
        "set_up",
        role=role,
        password=sql.Literal(password),
        connections=sql.Literal(connections or -1),
        idle=sql.Literal(shares.IDLE_TIME if connections else "0"),
    )
    _check_access(db, name)


def _check_access(db: Database, name: str) -> None:
    """Check that the role can connect and use the schema.

    Postgres only warns about a GRANT that we may not give, so its success proves nothing.
    """
    (rights,) = db.rows(SQL["may_enter"], name=name, schema=db.schema)
    if not rights["may_connect"]:
        _run(db, "allow_connect", role=sql.Identifier(name), database=_database(db))
        (rights,) = db.rows(SQL["may_enter"], name=name, schema=db.schema)
    if not rights["may_connect"]:
        raise ConfigurationError(
            "Our roles may not connect to the database. Grant the owner's login CONNECT on it "
            "WITH GRANT OPTION, or deploy with DatabaseLogins=owner."
        )
    if not rights["may_use_schema"]:
        raise ConfigurationError(
            f"The owner's login cannot let our roles use the schema {db.schema}. "
            f"Make it that schema's owner: ALTER SCHEMA {db.schema} OWNER TO the login."
        )


def _drop(db: Database, name: str) -> None:
    """Drop a role.

    One that someone has given other rights cannot be dropped, so it loses its login.
    """
    role = sql.Identifier(name)
    _revoke_all(db, role)
    db.rows("SAVEPOINT dropping")
    try:
        _run(db, "drop", role=role, database=_database(db))
    except DatabaseError:
        db.rows("ROLLBACK TO dropping")
        _run(db, "disable", role=role)
    db.rows(SQL["forget"], name=name)


def _revoke_all(db: Database, role: sql.Identifier) -> None:
    for each in migrations.own_objects(db):
        _run(db, "revoke", role=role, object=sql.SQL(each))  # Postgres has quoted it itself


def _database(db: Database) -> sql.Identifier:
    return sql.Identifier(db.value(SQL["database"]))


def _run(db: Database, step: str, **values: sql.Composable) -> None:
    db.rows(sql.SQL(SQL[step]).format(schema=sql.Identifier(db.schema), **values).as_string())
