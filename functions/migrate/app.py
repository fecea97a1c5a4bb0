"""Migrates the database and sets up its roles: during a deploy, and for the admin function.
As the last step of a deploy, it also switches on the deletion protection of the stack's database.

CloudFormation waits until it gets an answer. So the layer, which could fail to import, is loaded
only inside the work, and the work runs in a thread that the answer does not have to wait for.
"""

import json
import threading
import time
import urllib.request
from contextlib import suppress
from typing import Any

PHYSICAL_ID = "migrations"  # a new one would make CloudFormation delete the old
ANSWER_RESERVE_SECONDS = 40
RETRY_SECONDS = 5
ATTEMPTS = 12  # so that a wrong host or password fails the deploy within about two minutes


def lambda_handler(event: dict[str, Any], context: Any) -> dict[str, Any]:
    if "RequestType" not in event:
        return _migrate()

    deadline = time.monotonic() + context.get_remaining_time_in_millis() / 1000
    deadline -= ANSWER_RESERVE_SECONDS
    result = {"Status": "FAILED", "Reason": "The migration ran out of time."}
    worker = threading.Thread(target=lambda: result.update(_work(event, deadline)), daemon=True)
    worker.start()
    worker.join(max(1, deadline - time.monotonic()))
    answer = dict(result)
    if _is_rollback(event) or event["RequestType"] == "Delete":  # or the stack would be stuck
        answer["Status"] = "SUCCESS"
    print(json.dumps({"request_type": event["RequestType"], **answer}))
    _answer(event, answer)
    return answer


def _work(event: dict[str, Any], deadline: float) -> dict[str, str]:
    if event["RequestType"] == "Delete":
        return {"Status": "SUCCESS", "Reason": _undo(event)}
    attempt = 0
    while True:
        try:
            return {"Status": "SUCCESS", "Reason": _do(event)}
        except Exception as error:
            attempt += 1
            is_too_late = time.monotonic() + 3 * RETRY_SECONDS > deadline
            if is_too_late or not _is_worth_retrying(event["ResourceProperties"], error, attempt):
                return {"Status": "FAILED", "Reason": _reason(error)}
            time.sleep(RETRY_SECONDS)


def _is_worth_retrying(properties: dict[str, str], error: Exception, attempt: int) -> bool:
    if (
        getattr(error, "code", None) == "database_unavailable"
        and properties.get("HasProxy") != "false"
    ):
        return True  # a new proxy takes minutes to reach its database
    may_pass = getattr(error, "is_transient", False) or "ProtectInstance" in properties
    return may_pass and attempt < ATTEMPTS


def _do(event: dict[str, Any]) -> str:
    if instance := event["ResourceProperties"].get("ProtectInstance"):
        import boto3

        boto3.client("rds").modify_db_instance(
            DBInstanceIdentifier=instance, DeletionProtection=True
        )
        return "The database is protected from deletion."
    # The newer schema stays after a rollback, and so do the rights that it needs.
    applied = _migrate(with_roles=not _is_rollback(event))["applied"]
    return f"Applied {len(applied)} migrations."


def _undo(event: dict[str, Any]) -> str:
    """The data and its protection stay."""
    if "ProtectInstance" in event["ResourceProperties"]:
        return "The protection stays."
    try:
        from entitlements.operations.migrate import leave_database
        from entitlements.runtime import Runtime

        leave_database(Runtime())
    except Exception as error:
        return f"Any roles of this stack were left in the database. {_reason(error)}"
    return "The data stays."


def _reason(error: Exception) -> str:
    """For the operator who deploys. libpq's words say which host, login or certificate failed."""
    reason = f"{type(error).__name__}: {error}"
    if getattr(error, "code", None) == "database_unavailable":
        reason += f" {error.__cause__}"
        if "certificate" in reason:
            reason += " Put the CA's .pem file into layers/shared/, and build again."
    return reason[:1000]


def _migrate(*, with_roles: bool = True) -> dict[str, Any]:
    from entitlements.operations.migrate import migrate, provision_roles
    from entitlements.runtime import Runtime

    runtime = Runtime()
    try:
        report = migrate(runtime)
        if with_roles and not runtime.settings.get("DATABASE_URL"):
            provision_roles(runtime)
    except Exception as error:
        runtime.report(error)
        raise
    return report


def _is_rollback(event: dict[str, Any]) -> bool:
    """A rollback looks like any update, except that the layer's version number goes down."""
    with suppress(KeyError, ValueError):
        new, old = (
            int(event[properties]["Release"].rpartition(":")[2])
            for properties in ("ResourceProperties", "OldResourceProperties")
        )
        return new < old
    return False


def _answer(event: dict[str, Any], answer: dict[str, str]) -> None:
    ids = {name: event[name] for name in ("StackId", "RequestId", "LogicalResourceId")}
    ids["PhysicalResourceId"] = event.get("PhysicalResourceId", PHYSICAL_ID)
    # The URL is signed for an empty content type.
    request = urllib.request.Request(
        event["ResponseURL"], json.dumps(answer | ids).encode(), {"Content-Type": ""}, method="PUT"
    )
    for _ in range(2):
        with suppress(OSError), urllib.request.urlopen(request, timeout=5):
            return
        time.sleep(RETRY_SECONDS)
    urllib.request.urlopen(request, timeout=5).close()
