"""The function that operators and schedules call, with `{"action": ..., ...}`."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from entitlements.core.admin_requests import parse_admin_request
from entitlements.operations.actions import perform
from entitlements.operations.budget import Budget
from entitlements.stripe_runtime import StripeRuntime
from entitlements.telemetry import logger

runtime = StripeRuntime(patient=True)


def lambda_handler(event: Any, context: LambdaContext) -> dict[str, Any]:
    milliseconds_left = getattr(context, "get_remaining_time_in_millis", lambda: 300_000)
    with runtime.serving():
        request = parse_admin_request(event)
        answer = perform(runtime, request, Budget(lambda: milliseconds_left() / 1000))
    logger.info(request.action, action=request.action, organization_id=event.get("organization_id"))
    return answer
