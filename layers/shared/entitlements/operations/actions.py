"""From an admin request to the operation that serves it."""

from typing import Any

from entitlements.core import admin_requests as requests
from entitlements.core.requests import parse_request
from entitlements.core.validation import ClosedModel
from entitlements.errors import InvalidRequest
from entitlements.operations.budget import Budget
from entitlements.operations.explain import explain
from entitlements.operations.migrate import migrate
from entitlements.operations.sweep import sweep
from entitlements.stripe_runtime import StripeRuntime
from entitlements.telemetry import logger

ACTIONS: dict[str, type[ClosedModel]] = {
    "migrate": requests.Migrate,
    "sweep": requests.Sweep,
    "explain": requests.Explain,
}


def perform(runtime: StripeRuntime, event: Any, budget: Budget) -> dict[str, Any]:
    action = event.get("action") if isinstance(event, dict) else None
    if not isinstance(action, str) or action not in ACTIONS:
        raise InvalidRequest(f"action: should be one of {', '.join(ACTIONS)}")
    arguments = {key: value for key, value in event.items() if key != "action"}
    answer = _serve(runtime, parse_request(ACTIONS[action], arguments), budget)
    logger.info(action, action=action, organization_id=arguments.get("organization_id"))
    return answer


def _serve(runtime: StripeRuntime, request: ClosedModel, budget: Budget) -> dict[str, Any]:
    match request:
        case requests.Migrate():
            return migrate(runtime)
        case requests.Sweep():
            return sweep(runtime, budget)
        case requests.Explain():
            return explain(runtime, request.organization_id)
    raise AssertionError(f"{type(request).__name__} is in ACTIONS but not served")
