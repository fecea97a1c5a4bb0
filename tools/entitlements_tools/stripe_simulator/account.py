"""The state of a simulated Stripe account."""

import json
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from entitlements.core.catalog import Catalog, Plan
from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.courier import Courier
from entitlements_tools.stripe_simulator.objects import Json, items_of

READ_ONLY_KEY, BILLING_KEY = "rk_test_simulator", "rk_test_simulatorBilling"
_SAVED_ATTRIBUTES = (
    *("customers", "invoices", "schedules", "invoice_items"),
    *("coupons", "discounts", "tax_rates", "prices", "made_by_hand"),
    *("sessions", "carts", "payment_intents", "charges", "refunds", "disputes"),
)
WAITING_DOWNGRADES = {
    "conditions": [{"type": "decreasing_item_amount"}, {"type": "shortening_interval"}]
}


class SimulatedStripe:
    def __init__(self) -> None:
        self.subscriptions: dict[str, Json] = {}
        self.unlisted: dict[str, Json] = {}  # subscriptions that can be fetched only by id
        self.customers: dict[str, Json] = {}
        self.sessions: dict[str, Json] = {}
        self.carts: dict[str, Json] = {}  # what each session sells
        # These four exist only for one-time payments. Invoices are paid without them.
        self.payment_intents: dict[str, Json] = {}
        self.charges: dict[str, Json] = {}
        self.refunds: dict[str, Json] = {}
        self.disputes: dict[str, Json] = {}
        self.invoices: dict[str, Json] = {}
        self.invoice_items: dict[str, Json] = {}
        self.coupons: dict[str, Json] = {}
        self.discounts: dict[str, Json] = {}  # each is one use of a coupon
        self.tax_rates: dict[str, Json] = {}
        self.trial_offers: list[Json] = []
        self.processing: set[str] = set()  # invoices whose payment is under way
        self.schedules: dict[str, Json] = {}
        self.test_clocks: dict[str, Json] = {}
        # A request gets a 403 if it starts with one of these, such as "GET /v1/refunds".
        self.forbidden: tuple[str, ...] = ()
        self.portal_sessions: dict[str, Json] = {}
        self.portal_changes: dict[str, Json] = {}  # what each portal session would confirm
        # The portal's settings for changing a subscription, as our docs recommend them. None
        # simulates an account whose portal has never been configured.
        self.portal: Json | None = {
            "enabled": True,
            "default_allowed_updates": ["price", "quantity"],
            "proration_behavior": "always_invoice",
            "trial_update_behavior": "continue_trial",
        }
        self.has_stripe_tax = True
        self.manages_payments_by_default = False
        self.not_in_portal: set[str] = set()  # prices that the portal's configuration lacks
        # Set when the database may hold real customers. Fetching one then fails with a 400,
        # because billing would take a 404 to mean that the customer was deleted.
        self.refuses_real_customers = False
        self.lock = threading.RLock()  # so that, say, a session cannot both be paid and expire
        self.courier = Courier()
        self.on_change: Callable[[], None] = lambda: None  # called after the state has changed
        self.prices: list[Json] = []
        self.made_by_hand: list[str] = []  # prices that the API has made or changed
        self.products: set[str] = set()  # those made through the API; a price implies its own
        self.archived_products: set[str] = set()
        self.tax_codes: dict[str, str] = {}  # by product
        self.product_names: dict[str, str] = {}
        self.events: deque[Json] = deque(maxlen=10_000)
        self.thin_events: dict[str, Json] = {}  # in the form that the API returns
        self.event_destinations: list[Json] = []
        self.webhook_endpoints: list[Json] = []
        self.calls: deque[str] = deque(maxlen=10_000)  # the path of each API request
        # A hook for tests, called just before each response is sent. It may wait, change the
        # state, or return an HTTP status with which the request then fails.
        self.before_answer: Callable[[], int | None] = lambda: None
        self.frozen_at: int | None = None
        self._last_tick = 0

    def now(self) -> int:
        return self.frozen_at or max(int(time.time()), self._last_tick)

    def time_of(self, subscription: Json) -> int:
        """Return the time on the test clock of a subscription or customer, or else the time now."""
        clock = subscription.get("test_clock")
        return int(self.test_clocks[clock]["frozen_time"]) if clock else self.now()

    def tick(self) -> int:
        """Return the time, but at least a second later than the last call returned.

        Events are dated in whole seconds, so steps taken quickly would otherwise have no order.
        """
        self._last_tick = max(self.frozen_at or int(time.time()), self._last_tick + 1)
        return self._last_tick

    def put(self, subscription: Json, at: int) -> Json:
        """Store a subscription's next state, and return the event for it."""
        before = self.subscriptions.get(subscription["id"])
        self.subscriptions[subscription["id"]] = subscription
        self.add_customer(subscription["customer"])
        event = objects.subscription_event(before, subscription, at)
        self.events.append(event)
        return event

    def publish(self, events: list[Json], delay_seconds: float = 0) -> None:
        """Report that the state has changed, and send the events to the webhook."""
        self.on_change()
        self.courier.send(events, delay_seconds)

    def add_customer(self, id: str, **fields: object) -> Json:
        new = {"id": id, "object": "customer", "created": self.now(), "email": None, "metadata": {}}
        new |= {
            "livemode": False,
            "balance": 0,
            "invoice_settings": {"default_payment_method": None},
        }
        return self.customers.setdefault(id, new | fields)

    def price(self, id: str) -> Json | None:
        return next((each for each in self.prices if each["id"] == id), None)

    def thin(self, event: Json, id: str | None = None) -> Json:
        """Return the thin event for a snapshot event, and let the API serve what it refers to."""
        about = event["data"]["object"]
        if about["object"] == "checkout.session" and about.get("mode") != "payment":
            self.sessions[about["id"]] = about
        thin = objects.thin_event(event["type"], about, event["created"])
        thin["id"] = id or thin["id"]
        before = event["data"].get("previous_attributes")
        changes = before and {"before": before, "after": {key: about.get(key) for key in before}}
        self.thin_events[thin["id"]] = thin | {"changes": changes}
        return thin

    def sell(self, catalog: Catalog) -> None:
        """Create prices for the catalog's entries, and configure the portal as our docs recommend.

        A higher plan costs more, and a year as much as ten months. A price that is in use, or that
        someone has made or changed, stays as it is.
        """
        in_use = {i["price"]["id"] for s in self.subscriptions.values() for i in items_of(s)}
        kept = [each for each in self.prices if each["id"] in {*in_use, *self.made_by_hand}]
        taken = {each[field] for each in kept for field in ("id", "lookup_key", "product")} - {None}
        self.prices = kept + [
            price
            | {"unit_amount": monthly * (10 if price["recurring"]["interval"] == "year" else 1)}
            for entry, plan in catalog.entries()
            for monthly in [2000 * catalog.rank(entry.name) if entry.section == "plans" else 500]
            for price in prices_of(plan)
            if taken.isdisjoint((price["id"], price["lookup_key"], price["product"]))
        ]
        taken -= {each["product"] for each in kept if each["recurring"]}
        self.prices += [
            price | {"unit_amount": 30_000 if each.plan else 1000}
            for each in catalog.one_time.values()
            for price in prices_of(each.sold_as, is_once=True)
            if taken.isdisjoint((price["id"], price["lookup_key"], price["product"]))
        ]
        if self.portal:
            waits = catalog.downgrades == "period_end"
            self.portal["schedule_at_period_end"] = (
                WAITING_DOWNGRADES if waits else {"conditions": []}
            )

    def save(self, path: Path) -> None:
        draft = path.with_suffix(".draft")
        with self.lock:
            kept = {name: getattr(self, name).copy() for name in _SAVED_ATTRIBUTES}
            draft.write_text(json.dumps([self._last_tick, self.subscriptions, kept]))
            draft.replace(path)

    def load(self, path: Path) -> None:
        if path.exists():
            self._last_tick, self.subscriptions, *more = json.loads(path.read_text())
            kept = more[0] if more else {}  # an earlier release's file has fewer attributes
            for name in kept.keys() & _SAVED_ATTRIBUTES:
                setattr(self, name, kept[name])
        for each in self.subscriptions.values():
            self.add_customer(each["customer"])


def prices_of(plan: Plan, *, is_once: bool = False) -> list[Json]:
    """Make up a price for each of the plan's lookup keys, price ids and products.

    Only the first of each interval and currency is active, so that Checkout has one to choose.
    """
    prices = [
        *(objects.price(key) for key in plan.lookup_keys),
        *(objects.price(None, id=price_id) for price_id in plan.prices),
        *(objects.price(None, product=product) for product in plan.products),
    ]
    if is_once:
        prices = [objects.as_one_time(each) for each in prices]
    first = {(str(each["recurring"]), each["currency"]): each for each in reversed(prices)}
    return [each | {"active": each in first.values()} for each in prices]
