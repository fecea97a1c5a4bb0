"""Migrates the database and sets up its roles: during a deploy, and for the admin function.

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
    if _is_rollback(event):  # failing here would leave the stack stuck
        answer["Status"] = "SUCCESS"
    print(json.dumps({"request_type": event["RequestType"], **answer}))
    _answer(event, answer)
    return answer


def _work(event: dict[str, Any], deadline: float) -> dict[str, str]:
    if event["RequestType"] == "Delete":  # the data stays, for the database's final snapshot
        return {"Status": "SUCCESS", "Reason": "Nothing to undo."}
    while True:
        try:
            # The newer schema stays after a rollback, and so do the rights that it needs.
            applied = _migrate(with_roles=not _is_rollback(event))["applied"]
        except Exception as error:
            is_starting = getattr(error, "code", None) == "database_unavailable"
            if not is_starting or time.monotonic() + 3 * RETRY_SECONDS > deadline:
                return {"Status": "FAILED", "Reason": f"{type(error).__name__}: {error}"[:1000]}
            time.sleep(RETRY_SECONDS)  # a new proxy takes minutes to reach its database
        else:
            return {"Status": "SUCCESS", "Reason": f"Applied {len(applied)} migrations."}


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
