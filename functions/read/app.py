"""Entitlement lookups for other services. A failure raises; it never reads as "no access"."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from entitlements.core.requests import ReadMany, ReadOne, parse_request
from entitlements.reads import Reader
from entitlements.runtime import Runtime

runtime = Runtime(only_reads=True)


def lambda_handler(event: Any, context: LambdaContext) -> dict[str, Any]:
    try:
        reader = Reader(runtime.db, runtime.catalog)
        if isinstance(event, dict) and "organization_ids" in event:
            return reader.get_many(parse_request(ReadMany, event).organization_ids)
        return reader.get_entitlement(parse_request(ReadOne, event).organization_id)
    except Exception as error:
        runtime.report(error)
        raise
