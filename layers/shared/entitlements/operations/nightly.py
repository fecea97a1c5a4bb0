"""The scheduled reconcile. Its cursor is stored, so it finishes however large the account is."""

import json
from typing import Any

from botocore.exceptions import BotoCoreError, ClientError

from entitlements.aws import aws_client
from entitlements.core.admin_requests import Reconcile
from entitlements.errors import DatabaseUnavailable, EntitlementsError, StripeUnavailable
from entitlements.operations.budget import Budget
from entitlements.operations.reconcile import reconcile
from entitlements.runtime import WAKE_UP
from entitlements.storage import reconcile_run
from entitlements.storage.connection import Row
from entitlements.stripe_runtime import StripeRuntime
from entitlements.telemetry import logger


def start(runtime: StripeRuntime, budget: Budget) -> dict[str, Any]:
    """Start a run from the first page, even if the last one has not finished."""
    _wake_the_others(runtime)
    reconcile_run.begin(runtime.db)
    return carry_on(runtime, budget) or {"busy": True}


def carry_on(runtime: StripeRuntime, budget: Budget) -> dict[str, Any] | None:
    """Continue the run. Returns None if there is none, or another invocation is working on it."""
    run = reconcile_run.lease(runtime.db)
    if run is None:
        return None
    try:
        return _work_on(runtime, run, budget)
    except Exception as error:
        if isinstance(error, StripeUnavailable | DatabaseUnavailable):
            reconcile_run.postpone(runtime.db, run)
        else:  # it would fail in the same way every minute
            reconcile_run.end(runtime.db, run)
            runtime.metrics.emit(Unresolved=1)
        runtime.report(error)
        return EntitlementsError.around(error).as_json()
    finally:
        reconcile_run.release(runtime.db)


def _wake_the_others(runtime: StripeRuntime) -> None:
    """Invoke the other functions.

    Lambda deactivates one in a VPC after 14 idle days, and its next call then fails.
    """
    if names := (runtime.settings.get("FUNCTIONS_TO_WAKE") or "").split():
        client = aws_client("lambda")
        for name in names:
            try:
                client.invoke(
                    FunctionName=name, InvocationType="Event", Payload=json.dumps(WAKE_UP)
                )
            except (BotoCoreError, ClientError) as error:  # the next night will try again
                logger.warning("A function could not be woken", function=name, cause=str(error))


def _work_on(runtime: StripeRuntime, run: Row, budget: Budget) -> dict[str, Any]:
    request = Reconcile(action="reconcile", cursor=run["cursor"])
    report = reconcile(runtime, request, budget, is_nightly=True)
    # Nobody reads a schedule's answer, so the findings go to the log.
    for difference in report["differences"]:
        logger.warning("drifted", **difference)
    for subscription in report["unlisted"]:
        logger.warning("unlisted", **subscription)
    for purchase in report["guests"]:
        logger.warning("A guest's purchase cannot be delivered", purchase=purchase)
    affect_a_row = [each for each in report["unlisted"] if each["organization_id"]]
    unresolved = len(report["problems"]) + len(affect_a_row) + len(report["guests"])
    runtime.metrics.emit(Drifted=report["drifted"], Unresolved=unresolved)
    if report["cursor"]:
        reconcile_run.advance(runtime.db, run, report["cursor"])
    else:
        reconcile_run.end(runtime.db, run)
    return report
