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
ATTEMPTS = 12  # so that a wrong host fails the deploy within about two minutes
EMPTY_DATABASE = (
    "This update would replace the database with an empty one, so it is rolled back. Keep "
    "DatabaseSnapshot once it is set. For an empty database, deploy a new stack."
)


def lambda_handler(event: dict[str, Any], context: Any) -> dict[str, Any]:
    # The admin function sends this, so that Lambda does not deactivate us between deploys.
    if "wake_up" in event:
        return {}
    if "RequestType" not in event:
        return _migrate()

    deadline = time.monotonic() + context.get_remaining_time_in_millis() / 1000
    deadline -= ANSWER_RESERVE_SECONDS
    result = {"Status": "FAILED", "Reason": "The migration ran out of time."}
    worker = threading.Thread(target=lambda: result.update(_work(event, deadline)), daemon=True)
    worker.start()
    worker.join(max(1, deadline - time.monotonic()))
    answer = dict(result)
    if answer["Status"] == "FAILED" and _must_not_fail(event):
        answer["Status"] = "SUCCESS"
    print(json.dumps({"request_type": event["RequestType"], **answer}))
    _answer(event, answer)
    return answer


def _work(event: dict[str, Any], deadline: float) -> dict[str, str]:
    if event["RequestType"] == "Delete":
        return {"Status": "SUCCESS", "Reason": _undo(event)}
    if _loses_the_data(event) and not _must_not_fail(event):
        return {"Status": "FAILED", "Reason": EMPTY_DATABASE}
    attempt = 0
    while True:
        try:
            return {"Status": "SUCCESS", "Reason": _apply(event)}
        except Exception as error:
            attempt += 1
            is_too_late = time.monotonic() + 3 * RETRY_SECONDS > deadline
            if is_too_late or not _is_worth_retrying(event["ResourceProperties"], error, attempt):
                return {"Status": "FAILED", "Reason": _reason(error)}
            time.sleep(RETRY_SECONDS)


def _loses_the_data(event: dict[str, Any]) -> bool:
    """Whether the update replaces the stack's own instance with an empty one."""
    new, old = event["ResourceProperties"], event.get("OldResourceProperties", {})
    has_own = "none" not in (new.get("Instance", "none"), old.get("Instance", "none"))
    return has_own and _has_new_instance(event) and not new.get("Snapshot")


def _has_new_instance(event: dict[str, Any]) -> bool:
    if event["RequestType"] == "Create":
        return True
    new, old = event["ResourceProperties"], event["OldResourceProperties"]
    if "Instance" not in old:  # an early 0.1.0 did not record it, and could not restore
        return bool(new.get("Snapshot"))
    snapshot = new.get("Snapshot")
    return bool(new["Instance"] != old["Instance"] or snapshot != old.get("Snapshot", snapshot))


def _is_worth_retrying(properties: dict[str, str], error: Exception, attempt: int) -> bool:
    if getattr(error, "code", None) == "database_unavailable":
        from entitlements.storage.database import is_refusal

        # RDS sets the password of the stack's own instance, and may still be doing so.
        is_ours = properties.get("Instance", "none") != "none"
        if is_refusal(error.__cause__) and (not is_ours or "certificate" in str(error.__cause__)):
            return False
        if properties.get("HasProxy") != "false":
            return True  # a new proxy takes minutes to reach its database
    is_from_aws = type(error).__module__.startswith("botocore")
    return (is_from_aws or getattr(error, "is_transient", False)) and attempt < ATTEMPTS


def _apply(event: dict[str, Any]) -> str:
    properties = event["ResourceProperties"]
    if "ProtectInstance" in properties:
        _protect(properties["ProtectInstance"])
        return "The database is protected from deletion."
    # This update may have lifted the database's deletion protection, and may still fail before its
    # last step restores it. So protect the instance now. A new instance is left unprotected until
    # that step, so that a rollback can remove it.
    if properties.get("Instance", "none") != "none" and not _has_new_instance(event):
        _protect(properties["Instance"])
    return f"Applied {len(_migrate()['applied'])} migrations."


def _protect(instance: str) -> None:
    _aws("rds").modify_db_instance(DBInstanceIdentifier=instance, DeletionProtection=True)


def _aws(service: Any) -> Any:
    from entitlements.aws import aws_client

    return aws_client(service)


def _undo(event: dict[str, Any]) -> str:
    """Drop the stack's roles. Deleting a stack changes neither the data nor its protection."""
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
    """Explain a failure to whoever deploys.

    libpq's message is added, because it says which host, login or certificate failed.
    """
    reason = f"{type(error).__name__}: {error}"
    if getattr(error, "code", None) in ("database_unavailable", "database_error"):
        reason += f" {_postgres_words(error)}"
        if "certificate" in reason:
            reason += (
                " Keep the CA's file as database-ca.pem beside your catalog, and deploy again."
            )
    return reason[:1000]


def _postgres_words(error: Exception) -> str:
    """Return Postgres's message without the statement's text, which can hold a password."""
    diagnosis = getattr(error.__cause__, "diag", None)
    return str(getattr(diagnosis, "message_primary", None) or error.__cause__)


def _migrate() -> dict[str, Any]:
    from entitlements.operations.migrate import migrate, provision_roles
    from entitlements.runtime import Runtime

    runtime = Runtime()
    try:
        report = migrate(runtime)
        if not runtime.settings.get("DATABASE_URL"):
            provision_roles(runtime)
    except Exception as error:
        runtime.report(error)
        raise
    return report


def _must_not_fail(event: dict[str, Any]) -> bool:
    """Whether this is a delete or a rollback, in which a failure would leave the stack stuck."""
    if event["RequestType"] != "Update":
        return bool(event["RequestType"] == "Delete")
    # A rollback looks like any update, except that the layer's version may go down.
    with suppress(KeyError, ValueError):
        new, old = (
            int(event[properties]["Release"].rpartition(":")[2])
            for properties in ("ResourceProperties", "OldResourceProperties")
        )
        if new != old:
            return new < old
    with suppress(Exception):  # CloudFormation must get its answer whatever happens here
        (stack,) = _aws("cloudformation").describe_stacks(StackName=event["StackId"])["Stacks"]
        return "ROLLBACK" in stack["StackStatus"]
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
