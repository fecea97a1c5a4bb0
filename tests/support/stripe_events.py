"""Short ways to write Stripe's objects and events."""

from datetime import UTC, datetime

from entitlements_tools.stripe_simulator import objects

ORG, CUSTOMER, SECRET = "org_1", "cus_1", "whsec_tests_9f3k"
T0 = 1_790_000_000
DAY = 86_400
PERIOD_END = T0 + objects.MONTH

SMALL_CATALOG = """
[plans.free]
[plans.pro]
lookup_keys = ["pro_monthly"]
[plans.team]
lookup_keys = ["team_monthly"]
"""
WITH_GOLD = SMALL_CATALOG + '[plans.gold]\nlookup_keys = ["gold_monthly"]\n'
FULL_CATALOG = """
[access]
past_due_grace_days = 7
paused_collection = "end"

[plans.free]
limits = { projects = 1, seats = 1 }

[plans.pro]
lookup_keys = ["pro_monthly", "pro_user_monthly"]
features = ["export"]
limits = { projects = 20 }
per_unit = { seats = 1 }

[plans.team]
lookup_keys = ["team_monthly"]
features = ["export", "sso"]
limits = { projects = "unlimited" }
per_unit = { seats = 1 }

[addons.storage]
lookup_keys = ["storage_monthly"]
per_unit = { projects = 10 }

[addons.support]
lookup_keys = ["support_monthly"]
features = ["phone"]
limits = { seats = 2 }

[ignore]
products = ["prod_sim_consulting_monthly"]
"""


def item(plan="pro", seats=1, period_end=PERIOD_END):
    return objects.item(objects.price(f"{plan}_monthly"), seats, period_end)


def sub(status="active", *, id="sub_A", customer=CUSTOMER, created=T0, items=None, **fields):
    item_fields = {key: fields.pop(key) for key in ("plan", "seats", "period_end") if key in fields}
    items = [item(**item_fields)] if items is None else items
    return objects.subscription(id, customer, status, created, items) | fields


def created(subscription, at=T0):
    return objects.subscription_event(None, subscription, at)


def updated(subscription, at=T0, was=None):
    previous = was and objects.subscription_event(was, subscription, at)["data"]
    previous = previous and previous["previous_attributes"]
    return objects.event("customer.subscription.updated", subscription, at, previous)


def deleted(subscription, at=T0):
    return objects.subscription_event(subscription, subscription | {"status": "canceled"}, at)


def checkout(stack, subscription, at=T0):
    """Make a checkout's event, and put the subscription where the service will fetch it."""
    stack.stripe.put(subscription, at)
    return objects.checkout_event(subscription, at)


def outcomes(stack, *events):
    return [stack.deliver(event).outcome for event in events]


def row(stack, *names, org=ORG):
    answer = stack.read(org)
    return tuple(answer[name] for name in names) if len(names) > 1 else answer[names[0]]


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
