"""The simulator's routes for events, and for the endpoints and destinations that get them."""

from flask import Blueprint, request
from stripe import params as sdk
from stripe.params.v2.core import EventDestinationListParams, EventListParams, EventRetrieveParams

from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json, new_id
from entitlements_tools.stripe_simulator.protocol import (
    PAGING,
    Unconfirmed,
    found_in,
    missing,
    page,
    takes,
)


def event_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    @api.get("/v1/events")
    @takes(sdk.EventListParams, f"created.gte types {PAGING}")
    def events(params: Json) -> Json:
        """List events. Only those about subscriptions and one-time payments are kept."""
        since, types = params.get("created", {}).get("gte", 0), params.get("types")
        found = [
            each
            for each in list(stripe.events)
            if each["created"] >= since and (not types or each["type"] in types)
        ]
        return page(found[::-1], params)

    @api.get("/v2/core/event_destinations")
    @takes(EventDestinationListParams, "include limit")
    def event_destinations(params: Json) -> Json:
        return {"data": stripe.event_destinations, "next_page_url": None}

    @api.get("/v2/core/events")
    @takes(EventListParams, required="object_id")
    def thin_events(params: Json) -> Json:
        raise Unconfirmed("which thin events Stripe keeps, and whether they have `changes`")

    @api.get("/v2/core/events/<id>")
    @takes(EventRetrieveParams)
    def thin_event(params: Json, id: str) -> Json:
        return found_in(stripe.thin_events, "event", id)

    @api.get("/v1/webhook_endpoints")
    @takes(sdk.WebhookEndpointListParams, PAGING)
    def endpoints(params: Json) -> Json:
        return page(stripe.webhook_endpoints, params)

    @api.post("/v1/webhook_endpoints")
    @takes(sdk.WebhookEndpointCreateParams, "description metadata", required="url enabled_events")
    def create_endpoint(params: Json) -> Json:
        endpoint = params | {
            "id": new_id("we"),
            "object": "webhook_endpoint",
            "status": "enabled",
            "livemode": "_live_" in request.headers["Authorization"],
        }
        stripe.webhook_endpoints.append(endpoint)
        return endpoint | {"secret": new_id("whsec")}

    @api.post("/v1/webhook_endpoints/<id>")
    @takes(sdk.WebhookEndpointUpdateParams, "disabled enabled_events metadata")
    def update_endpoint(params: Json, id: str) -> Json:
        endpoint = next((each for each in stripe.webhook_endpoints if each["id"] == id), None)
        if endpoint is None:
            raise missing("webhook endpoint", id)
        if "enabled_events" in params:
            endpoint["enabled_events"] = params["enabled_events"]
        if "disabled" in params:
            endpoint["status"] = "disabled" if params["disabled"] else "enabled"
        endpoint["metadata"] = endpoint.get("metadata", {}) | params.get("metadata", {})
        return endpoint
