"""The `migrate` action."""

from contextlib import closing
from typing import Any

from entitlements.runtime import Runtime
from entitlements.storage import migrations
from entitlements.storage.database import Database


def migrate(runtime: Runtime) -> dict[str, Any]:
    # A connection of its own: it waits longer, and RDS Proxy pins it until it closes.
    db = Database(runtime.secrets.database, answer_seconds=migrations.MIGRATION_SECONDS)
    with closing(db):
        return migrations.migrate(db, runtime.catalog)
