"""Bringing the database in line with the code."""

from contextlib import closing
from typing import Any

from entitlements.invocation import invoke, lambda_client
from entitlements.runtime import Runtime
from entitlements.storage import migrations, roles
from entitlements.storage.database import Database


def migrate(runtime: Runtime) -> dict[str, Any]:
    """A deployed admin function does not own the schema, and asks the function that does."""
    owner = runtime.settings.get("MIGRATE_FUNCTION")
    if owner and not runtime.settings.get("DATABASE_URL"):
        client = lambda_client(timeout=migrations.MIGRATION_SECONDS, attempts=1)
        return dict(invoke(client, owner, {"action": "migrate"}))
    with closing(_own_connection(runtime)) as db:
        return migrations.migrate(db, runtime.catalog)


def provision_roles(runtime: Runtime) -> None:
    logins = {
        function: runtime.secrets.login(
            runtime.settings.require(f"{function.upper()}_LOGIN_ARN"), fresh=True
        )
        for function in roles.RIGHTS
    }
    with closing(_own_connection(runtime)) as db:
        roles.provision(db, logins)


def _own_connection(runtime: Runtime) -> Database:
    """It waits longer than the usual one, and RDS Proxy pins it until it closes."""
    return Database(runtime.secrets.database, answer_seconds=migrations.MIGRATION_SECONDS)
