"""The simulator's routes for subscription schedules."""

from flask import Blueprint
from stripe import params as sdk

from entitlements_tools.stripe_simulator import schedules
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json
from entitlements_tools.stripe_simulator.protocol import (
    PAGING,
    Refusal,
    found_in,
    matches,
    page,
    takes,
)
from entitlements_tools.stripe_simulator.routes.changes import apply_and_publish

_PHASE_PARAMS = (
    "start_date end_date duration proration_behavior billing_cycle_anchor currency automatic_tax "
    "default_tax_rates description discounts items.discounts items.metadata items.tax_rates"
)


def schedule_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    def find(id: str) -> Json:
        return found_in(stripe.schedules, "subscription schedule", id)

    @api.post("/v1/subscription_schedules")
    @takes(sdk.SubscriptionScheduleCreateParams, required="from_subscription")
    def create_schedule(params: Json) -> Json:
        made: Json = {}

        def attach() -> list[Json]:
            id, param = params["from_subscription"], "from_subscription"
            subscription = found_in(stripe.subscriptions, "subscription", id, param)
            made.update(schedules.attach(stripe, subscription))
            return [stripe.put(subscription | {"schedule": made["id"]}, stripe.tick())]

        apply_and_publish(stripe, attach)
        return _as_sent(made, params)

    @api.post("/v1/subscription_schedules/<id>")
    @takes(
        sdk.SubscriptionScheduleUpdateParams,
        "end_behavior metadata proration_behavior "
        + " ".join(f"phases.{name}" for name in _PHASE_PARAMS.split()),
        required="phases.items.price phases.items.quantity",
    )
    def update_schedule(params: Json, id: str) -> Json:
        apply_and_publish(stripe, lambda: schedules.update(stripe, find(id), params))
        return _as_sent(find(id), params)

    @api.get("/v1/subscription_schedules/<id>")
    @takes(sdk.SubscriptionScheduleRetrieveParams, "expand")
    def schedule(params: Json, id: str) -> Json:
        return _as_sent(find(id), params)

    @api.get("/v1/subscription_schedules")
    @takes(sdk.SubscriptionScheduleListParams, f"created.gte customer expand {PAGING}")
    def schedule_list(params: Json) -> Json:
        since = params.get("created", {}).get("gte", 0)
        found = [
            _as_sent(each, params)
            for each in list(stripe.schedules.values())[::-1]
            if matches(each, params, "customer") and each.get("created", since) >= since
        ]
        return page(found, params)

    @api.post("/v1/subscription_schedules/<id>/release")
    @takes(sdk.SubscriptionScheduleReleaseParams)
    def release_schedule(params: Json, id: str) -> Json:
        def release() -> list[Json]:
            if find(id)["status"] != "active":
                raise Refusal(400, f"The schedule is {find(id)['status']}.")
            freed = schedules.detach(stripe, stripe.subscriptions[find(id)["subscription"]])
            return [stripe.put(freed, stripe.tick())]

        apply_and_publish(stripe, release)
        return _as_sent(find(id), params)


def _as_sent(schedule: Json, params: Json) -> Json:
    """Return the schedule as Stripe sends it: with only the ids of prices, unless expanded."""
    expands = any(each.endswith("phases.items.price") for each in params.get("expand", ()))

    def with_discounts(owner: Json) -> Json:
        return owner | {"discounts": [{"discount": id} for id in owner.get("discounts") or ()]}

    def item(each: Json) -> Json:
        return with_discounts(each) | ({} if expands else {"price": each["price"]["id"]})

    phases = [
        with_discounts(p) | {"items": list(map(item, p["items"]))} for p in schedule["phases"]
    ]
    return schedule | {"phases": phases}
