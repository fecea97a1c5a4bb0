"""Structured logs and CloudWatch metrics. Ids go in; bodies, names and secrets never do."""

import logging
import os
import sys
import traceback
from datetime import UTC, datetime
from typing import Any

import psycopg
from aws_lambda_powertools import Logger
from aws_lambda_powertools.logging.formatter import LambdaPowertoolsFormatter
from aws_lambda_powertools.metrics import EphemeralMetrics, MetricUnit
from pydantic_core import to_json

from entitlements.errors import EntitlementsError, StripeError
from entitlements.settings import Settings

NAMESPACE = "StripeEntitlements"
SERVICE = "entitlements"  # when deployed, the name of the stack

_STANDARD_ATTRIBUTES = vars(logging.makeLogRecord({})).keys()


class _Formatter(LambdaPowertoolsFormatter):
    """Writes four standard keys, and those of the caller's fields that are not None."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "level": record.levelname,
            "message": record.getMessage(),
            "timestamp": datetime.fromtimestamp(record.created, UTC),
            "service": record.name,
        }
        fields = {
            name: value
            for name, value in vars(record).items()
            if name not in _STANDARD_ATTRIBUTES and value is not None
        }
        return to_json(line | fields, fallback=str).decode()


logger = Logger(os.getenv("POWERTOOLS_SERVICE_NAME") or SERVICE, logger_formatter=_Formatter())


class Metrics:
    """Writes to the log at once, under one dimension: `service`, the name of the stack."""

    def __init__(self, settings: Settings) -> None:
        self._service = settings.get("POWERTOOLS_SERVICE_NAME") or SERVICE
        self._is_on = settings.get("POWERTOOLS_METRICS_DISABLED") not in ("1", "true")

    def emit(self, *, at: float | None = None, **values: float) -> None:
        if not self._is_on:
            return
        metrics = EphemeralMetrics(namespace=NAMESPACE, service=self._service)
        if at is not None:
            metrics.set_timestamp(int(at * 1000))
        for name, value in values.items():
            unit = MetricUnit.Seconds if name.endswith("Seconds") else MetricUnit.Count
            metrics.add_metric(name, unit, value)
        sys.stdout.write(to_json(metrics.serialize_metric_set()).decode() + "\n")

    def count(self, *codes: str) -> None:
        """The code `unknown_plan` adds one to the metric `UnknownPlan`."""
        self.emit(**{code.title().replace("_", ""): 1 for code in codes})


def log_outcome(outcome: str, **fields: Any) -> None:
    """Write the one log line of a delivery that succeeded."""
    logger.info(outcome, outcome=outcome, **fields)


def log_failure(error: Exception, **fields: Any) -> None:
    if isinstance(error, EntitlementsError):
        fields.setdefault("organization_id", error.organization_id)
        logger.error(str(error), error=error.code, cause=_cause(error), **fields)
    else:
        # Log where it was raised, but not its message, which can quote the payload.
        trace = [f"{f.filename}:{f.lineno}" for f in traceback.extract_tb(error.__traceback__)]
        logger.error(type(error).__name__, error=EntitlementsError.code, trace=trace, **fields)


def _cause(error: EntitlementsError) -> str | None:
    if isinstance(error, StripeError) and error.explanation:
        return error.explanation
    cause = error.__cause__
    if isinstance(cause, psycopg.Error):
        return cause.diag.message_primary or str(cause)  # without DETAIL, which quotes the row
    return None if cause is None else str(cause)
