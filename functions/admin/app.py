"""Operators and schedules: `{"action": ..., ...}`."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from entitlements.operations.actions import perform
from entitlements.operations.budget import Budget
from entitlements.stripe_runtime import StripeRuntime

runtime = StripeRuntime(patient=True)


def lambda_handler(event: Any, context: LambdaContext) -> dict[str, Any]:
    milliseconds_left = getattr(context, "get_remaining_time_in_millis", lambda: 300_000)
    try:
        return perform(runtime, event, Budget(lambda: milliseconds_left() / 1000))
    except Exception as error:
        runtime.report(error)
        raise
