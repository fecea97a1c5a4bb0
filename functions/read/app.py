"""Entitlement lookups for other services. A failure raises; it never reads as "no access"."""

from typing import Any

from entitlements.core.read_request import asks_for_catalog, parse_read_request
from entitlements.reads import Reader
from entitlements.runtime import Runtime

runtime = Runtime(only_reads=True)


def lambda_handler(event: Any, context: object) -> dict[str, Any]:
    try:
        if asks_for_catalog(event):
            return runtime.catalog.as_json()
        asked = parse_read_request(event)
        reader = Reader(runtime.db, runtime.catalog)
        return reader.get_entitlement(asked) if isinstance(asked, str) else reader.get_many(asked)
    except Exception as error:
        runtime.report(error)
        raise
