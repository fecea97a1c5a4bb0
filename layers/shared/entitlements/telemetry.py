"""Structured logs and CloudWatch metrics. Ids go in; bodies, names and secrets never do."""

import logging
import os
import sys
import time
import traceback
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import psycopg
from aws_lambda_powertools import Logger
from aws_lambda_powertools.logging.formatter import LambdaPowertoolsFormatter
from aws_lambda_powertools.metrics import EphemeralMetrics, MetricUnit
from aws_lambda_powertools.metrics.provider.cloudwatch_emf.types import CloudWatchEMFOutput
from pydantic_core import to_json

from entitlements.errors import EntitlementsError
from entitlements.settings import Settings

NAMESPACE = "StripeEntitlements"
SERVICE = "entitlements"  # when deployed, the name of the stack

_STANDARD_ATTRIBUTES = vars(logging.makeLogRecord({})).keys()


class _Formatter(LambdaPowertoolsFormatter):
    """The default's main keys, without its options: handling those costs 7% of a webhook."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "level": record.levelname,
            "message": record.getMessage(),
            "timestamp": datetime.fromtimestamp(record.created, UTC),
            "service": record.name,
        }
        for key, value in vars(record).items():
            if key not in _STANDARD_ATTRIBUTES and value is not None:
                line[key] = value
        return to_json(line, fallback=str).decode()


logger = Logger(os.getenv("POWERTOOLS_SERVICE_NAME") or SERVICE, logger_formatter=_Formatter())
_standard_logger = logging.getLogger(logger.name)  # the one that Powertools has set up


class Metrics:
    """Written to the log at once, under one dimension: `service`, the name of the stack."""

    def __init__(self, settings: Settings) -> None:
        service = settings.get("POWERTOOLS_SERVICE_NAME") or SERVICE
        self._metrics = EphemeralMetrics(namespace=NAMESPACE, service=service)
        self._is_on = settings.get("POWERTOOLS_METRICS_DISABLED") not in ("1", "true")
        self._counts: dict[tuple[str, ...], CloudWatchEMFOutput] = {}

    def emit(self, **values: float) -> None:
        self._write(self._document(values))

    def count(self, *codes: str) -> None:
        """`unknown_plan` counts one `UnknownPlan`."""
        if codes not in self._counts:  # building one costs a twentieth of a webhook
            self._counts[codes] = self._document({c.title().replace("_", ""): 1 for c in codes})
        self._write(self._counts[codes])

    def _document(self, values: Mapping[str, float]) -> CloudWatchEMFOutput:
        self._metrics.clear_metrics()
        for name, value in values.items():
            unit = MetricUnit.Seconds if name.endswith("Seconds") else MetricUnit.Count
            self._metrics.add_metric(name, unit, value)
        return self._metrics.serialize_metric_set()

    def _write(self, document: CloudWatchEMFOutput) -> None:
        if self._is_on:
            document["_aws"]["Timestamp"] = int(time.time() * 1000)
            sys.stdout.write(to_json(document).decode() + "\n")


def log_outcome(outcome: str, **fields: Any) -> None:
    """The line for each delivery. `logger.info` would also search the stack for its caller."""
    if _standard_logger.isEnabledFor(logging.INFO):
        record = _standard_logger.makeRecord(
            logger.name,
            logging.INFO,
            "",
            0,
            outcome,
            (),
            None,
            extra={"outcome": outcome, **fields},
        )
        _standard_logger.handle(record)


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
