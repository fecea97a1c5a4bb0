"""Bringing the database in line with the code."""

from contextlib import closing
from typing import Any

from entitlements.invocation import invoke, lambda_client
from entitlements.runtime import Runtime
from entitlements.storage import migrations, roles
from entitlements.storage.database import Database


def migrate(runtime: Runtime) -> dict[str, Any]:
    """Migrate the database.

    A deployed admin function does not own the schema, so it invokes the migrate function.
    """
    owner = runtime.settings.get("MIGRATE_FUNCTION")
    if owner and not runtime.settings.get("DATABASE_URL"):
        client = lambda_client(timeout=migrations.MIGRATION_SECONDS, attempts=1)
        return dict(invoke(client, owner, {"action": "migrate"}))
    with closing(_own_connection(runtime)) as db:
        return migrations.migrate(db, runtime.catalog, stack=runtime.settings.get("OWNING_STACK"))


def provision_roles(runtime: Runtime) -> None:
    """Set up a database role for each function, and the SQL reader, that has a login secret.

    A function without one uses the owner's login.
    """
    settings = runtime.settings
    logins = {
        purpose: runtime.secrets.login(arn, fresh=True)
        for purpose in roles.RIGHTS
        if (arn := settings.get(f"{purpose.upper()}_LOGIN_ARN"))
        and arn != settings.get("DATABASE_SECRET_ARN")
    }
    with closing(_own_connection(runtime)) as db:
        roles.provision(db, logins, settings.database_connections, settings.database_shared_by)


def leave_database(runtime: Runtime) -> None:
    """When a stack is deleted, take its roles off a server that stays. The data is kept."""
    if stack := runtime.settings.get("OWNING_STACK"):
        with closing(_own_connection(runtime)) as db:
            # A stack that was refused this schema must not drop the roles of the one that has it.
            if migrations.owning_stack(db) == stack:
                roles.drop_all(db)
                migrations.release_from(db, stack)


def _own_connection(runtime: Runtime) -> Database:
    """Open a separate connection, which allows longer statements and which RDS Proxy may pin."""
    return Database(
        runtime.secrets.database,
        schema=runtime.settings.database_schema,
        answer_seconds=migrations.MIGRATION_SECONDS,
    )
