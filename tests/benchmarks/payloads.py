"""An update of about 5 KB, with as many fields as Stripe's own, and a Stripe for the peers."""

import json
from itertools import count

from entitlements_tools.local_stack.gateway import gateway_event, sign
from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.api import stripe_api
from tests.support.stripe_events import PERIOD_END, SECRET, T0

UNSET = [
    "application",
    "application_fee_percent",
    "billing_cycle_anchor_config",
    "billing_thresholds",
    "canceled_at",
    "customer_account",
    "days_until_due",
    "default_source",
    "description",
    "ended_at",
    "on_behalf_of",
    "next_pending_invoice_item_invoice",
    "pause_collection",
    "pending_invoice_item_interval",
    "schedule",
    "pending_setup_intent",
    "pending_update",
    "test_clock",
    "transfer_data",
    "trial_end",
    "trial_start",
]

PRICE = objects.price("pro_monthly", "price_pro", "prod_pro") | {
    "billing_scheme": "per_unit",
    "created": T0,
    "livemode": False,
    "metadata": {},
    "tax_behavior": "unspecified",
    "unit_amount_decimal": "2000",
    **dict.fromkeys(["custom_unit_amount", "nickname", "tiers_mode", "transform_quantity"]),
}
PLAN = {key: PRICE[key] for key in ("id", "active", "created", "currency", "livemode", "product")}
PLAN |= {"object": "plan", "amount": 2000, "metadata": {}, **PRICE["recurring"]}

_sequence = count(2)


def subscription(number, seats, customer=None):
    id = f"sub_{number}"
    item = objects.item(PRICE, seats, PERIOD_END)
    item |= {"id": f"si_{number}", "created": T0, "metadata": {}, "plan": PLAN, "subscription": id}
    return objects.subscription(id, customer or f"cus_{number}", "active", T0, [item]) | {
        **dict.fromkeys(UNSET),
        "automatic_tax": {"enabled": False, "liability": None},
        "billing_cycle_anchor": T0,
        "cancellation_details": dict.fromkeys(["comment", "feedback", "reason"]),
        "start_date": T0,
    }


def update(stripe, number, customer=None):
    """Make a signed update with a later time and new seats, so that the row must change."""
    step = next(_sequence)
    if stripe is not None:
        stripe.subscriptions[f"sub_{number}"] = subscription(number, step, customer)
        stripe.add_customer(f"cus_{number}", livemode=False)
    before, after = (subscription(number, seats, customer) for seats in (step - 1, step))
    event = objects.subscription_event(before, after, T0 + step)
    return signed(event | {"pending_webhooks": 1, "request": {"id": None, "idempotency_key": None}})


def signed(event):
    body = json.dumps(event, indent=2)  # as Stripe sends it
    return gateway_event(body, sign(body, SECRET))


def seats_of(request):
    return json.loads(request["body"])["data"]["object"]["items"]["data"][0]["quantity"]


def stripe_for_peers(stripe):
    """Serve the simulator, with the further routes that dj-stripe calls."""
    app, common = stripe_api(stripe), {"created": T0, "livemode": False, "metadata": {}}
    for rule, answer in {
        "/v1/account": {"id": "acct_1", "object": "account"},
        "/v1/products/prod_pro": {
            "id": "prod_pro",
            "object": "product",
            "name": "Pro",
            "active": True,
        },
        "/v1/products/<id>/features": {"object": "list", "data": [], "has_more": False},
    }.items():
        app.add_url_rule(rule, rule, lambda answer=answer, **found: common | answer | found)

    serve = app.wsgi_app

    def without_expand(environ, start):
        kept = [each for each in environ["QUERY_STRING"].split("&") if "expand" not in each]
        return serve(environ | {"QUERY_STRING": "&".join(kept)}, start)

    app.wsgi_app = without_expand  # the simulator would refuse that parameter
    return app
