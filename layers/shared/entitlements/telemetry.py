"""Structured logs and CloudWatch metrics. Ids go in; bodies, names and secrets never do."""

import traceback
from typing import Any

import psycopg
from aws_lambda_powertools import Logger
from aws_lambda_powertools.metrics import EphemeralMetrics, MetricUnit

from entitlements.errors import EntitlementsError
from entitlements.settings import Settings

NAMESPACE = "StripeEntitlements"

logger = Logger(utc=True, use_rfc3339=True)


class Metrics:
    """Written to the log at once, under one dimension: `service`, the name of the stack."""

    def __init__(self, settings: Settings) -> None:
        service = settings.get("POWERTOOLS_SERVICE_NAME") or "entitlements"
        self._metrics = EphemeralMetrics(namespace=NAMESPACE, service=service)

    def emit(self, **values: float) -> None:
        for name, value in values.items():
            unit = MetricUnit.Seconds if name.endswith("Seconds") else MetricUnit.Count
            self._metrics.add_metric(name, unit, value)
        self._metrics.flush_metrics()
        self._metrics.clear_metrics()  # flushing leaves them in place when metrics are disabled

    def count(self, *codes: str) -> None:
        """`unknown_plan` counts one `UnknownPlan`."""
        self.emit(**{code.title().replace("_", ""): 1 for code in codes})


def log_failure(error: Exception, **fields: Any) -> None:
    if isinstance(error, EntitlementsError):
        fields.setdefault("organization_id", error.organization_id)
        logger.error(str(error), error=error.code, cause=_cause(error), **fields)
    else:
        # Where, but not the exception's words: they can quote the payload.
        trace = [f"{f.filename}:{f.lineno}" for f in traceback.extract_tb(error.__traceback__)]
        logger.error(type(error).__name__, error=EntitlementsError.code, trace=trace, **fields)


def _cause(error: EntitlementsError) -> str | None:
    cause = error.__cause__
    if isinstance(cause, psycopg.Error):
        return cause.diag.message_primary or str(cause)  # without DETAIL, which quotes the row
    return None if cause is None else str(cause)
