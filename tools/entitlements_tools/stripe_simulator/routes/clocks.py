"""The simulator's test clocks."""

from flask import Blueprint
from stripe.params import test_helpers as sdk

from entitlements_tools.stripe_simulator import renewals
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json, has_ended, new_id
from entitlements_tools.stripe_simulator.protocol import Refusal, found_in, takes
from entitlements_tools.stripe_simulator.routes.changes import apply_and_publish
from entitlements_tools.stripe_simulator.routes.customers import delete_customer

_CLOCKS = "/v1/test_helpers/test_clocks"


def clock_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    def find(id: str) -> Json:
        return found_in(stripe.test_clocks, "test clock", id)

    def on_clock(id: str, stored: dict[str, Json]) -> list[Json]:
        return [each for each in list(stored.values()) if each.get("test_clock") == id]

    @api.post(_CLOCKS)
    @takes(sdk.TestClockCreateParams, "name", required="frozen_time")
    def create_clock(params: Json) -> Json:
        id = new_id("clock")
        clock = {"id": id, "object": "test_helpers.test_clock", "created": stripe.now()}
        stripe.test_clocks[id] = clock | {"livemode": False, "status": "ready"} | params
        return stripe.test_clocks[id]

    @api.get(f"{_CLOCKS}/<id>")
    @takes(sdk.TestClockRetrieveParams)
    def clock(params: Json, id: str) -> Json:
        return find(id)

    @api.post(f"{_CLOCKS}/<id>/advance")
    @takes(sdk.TestClockAdvanceParams, required="frozen_time")
    def advance_clock(params: Json, id: str) -> Json:
        before, until = find(id), params["frozen_time"]

        def advance() -> list[Json]:
            if until <= before["frozen_time"]:
                raise Refusal(400, "A clock only moves forward.", param="frozen_time")
            running = [each for each in on_clock(id, stripe.subscriptions) if not has_ended(each)]
            for each in running:
                renewals.check_advance(each, before["frozen_time"], until)
            stripe.test_clocks[id] = before | params
            return [e for each in running for e in renewals.pass_time(stripe, each["id"], until)]

        apply_and_publish(stripe, advance)
        # Stripe advances a clock in the background, so callers have to poll until it is ready.
        return before | {"status": "advancing"}

    @api.delete(f"{_CLOCKS}/<id>")
    @takes(sdk.TestClockDeleteParams)
    def delete_clock(params: Json, id: str) -> Json:
        deleted = {"id": id, "object": find(id)["object"], "deleted": True}
        for each in on_clock(id, stripe.customers):
            delete_customer(stripe, each["id"])
        del stripe.test_clocks[id]
        return deleted
