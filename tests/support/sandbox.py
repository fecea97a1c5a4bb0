"""What the sandbox tests make in Stripe. All of it goes through the SDK, and is removed again."""

import secrets
import time

from entitlements.handlers import HANDLERS
from entitlements_tools.stripe_simulator.payment_methods import CARD

HOUR, DAY = 3600, 24 * 3600
ORG = "org_sandbox"
URL = "https://example.com/billing"
MONTHLY_AMOUNTS = {"pro": 2000, "team": 5000, "extra": 500}  # a year costs as much as ten months

CATALOG = """
[checkout]
managed_payments = {{ enabled = false }}

[plans.free]
limits = {{ seats = 1, projects = 1 }}

[plans.pro]
{pro}
limits = {{ projects = 20 }}
per_unit = {{ seats = 1 }}

[plans.team]
{team}
limits = {{ projects = 200 }}
per_unit = {{ seats = 1 }}

[addons.extra]
{extra}
per_unit = {{ projects = 10 }}
"""


class Sandbox:
    """A Stripe account. `cleanup` is the ExitStack that removes what is made through this."""

    def __init__(self, sdk, cleanup, patience):
        self.sdk, self.v1, self.cleanup, self._patience = sdk, sdk.v1, cleanup, patience
        self.name = f"entitlements-test-{secrets.token_hex(6)}"

    def poll(self, look):
        """Call a function until its result is true or the time is up, and return that result."""
        deadline = time.monotonic() + self._patience
        while not (found := look()) and time.monotonic() < deadline:
            time.sleep(1)
        return found

    def product(self, name):
        product = self.v1.products.create({"name": f"{self.name} {name}"})
        self.cleanup.callback(self.v1.products.update, product.id, {"active": False})
        return product.id

    def price(self, product, amount, interval="month", **more):
        """Create a price. Without an interval, it is a one-time price."""
        usual = {"currency": "usd", "unit_amount": amount}
        usual |= {"recurring": {"interval": interval}} if interval else {}
        price = self.v1.prices.create(usual | {"product": product} | more)
        self.cleanup.callback(self.v1.prices.update, price.id, {"active": False})
        return price

    def coupon(self, percent_off, months=None):
        lasting = (
            {"duration": "repeating", "duration_in_months": months}
            if months
            else {"duration": "forever"}
        )
        id = self.v1.coupons.create({"percent_off": percent_off, **lasting}).id
        self.cleanup.callback(self.v1.coupons.delete, id)
        return id

    def tax_rate(self, percentage):
        params = {"display_name": self.name, "inclusive": False, "percentage": percentage}
        id = self.v1.tax_rates.create(params).id
        self.cleanup.callback(self.v1.tax_rates.update, id, {"active": False})
        return id

    def delete_customer(self, id):
        for session in self.v1.checkout.sessions.list({"customer": id, "status": "open"}).data:
            self.v1.checkout.sessions.expire(session.id)
        self.v1.customers.delete(id)


class Shop:
    """The run's own prices, in dollars and euros, and the catalog that sells them."""

    def __init__(self, sandbox):
        self.prices = {}
        for name, monthly in MONTHLY_AMOUNTS.items():
            product = sandbox.product(name)
            for interval, amount in (("month", monthly), ("year", 10 * monthly)):
                self.prices[name, interval] = sandbox.price(
                    product,
                    amount,
                    interval,
                    lookup_key=f"{sandbox.name}-{name}-{interval}",
                    currency_options={"eur": {"unit_amount": amount * 9 // 10}},
                )

    def item(self, name, quantity=1, interval="month"):
        return {"price": self.prices[name, interval].id, "quantity": quantity}

    def catalog(self, **price_ids):
        """Return the catalog's text. A plan that is named here is sold by that price instead."""
        sold_by = {
            name: f"lookup_keys = {[self.prices[name, i].lookup_key for i in ('month', 'year')]}"
            for name in MONTHLY_AMOUNTS
        }
        return CATALOG.format(**sold_by | {n: f"prices = {[id]}" for n, id in price_ids.items()})


class Subscriber:
    """ORG's customer, under a test clock of its own."""

    def __init__(self, sandbox, stack, client):
        self._sandbox, self._v1, self._stack, self._client = sandbox, sandbox.v1, stack, client
        self._clocks, self._delivered = sandbox.v1.test_helpers.test_clocks, set()
        self.now = int(time.time())
        self._clock = self._clocks.create({"frozen_time": self.now, "name": sandbox.name})
        sandbox.cleanup.callback(self._delete_clock)
        self.customer = self._v1.customers.create({"test_clock": self._clock.id}).id
        stack.register(ORG, self.customer)

    def subscribe(self, *items, card=CARD, **more):
        """Subscribe, and return the answer once the webhook has the subscription."""
        if card:
            self.use_card(card)
        params = {"customer": self.customer, "items": list(items), **more}
        self.id = self._v1.subscriptions.create(params).id
        return self.webhooks_lead_to(has_active_access=True)

    def use_card(self, name):
        id = self._v1.payment_methods.attach(name, {"customer": self.customer}).id
        settings = {"invoice_settings": {"default_payment_method": id}}
        self._v1.customers.update(self.customer, settings)
        return id

    def subscription(self):
        return self._v1.subscriptions.retrieve(self.id)

    def first_item(self):
        return self.subscription()["items"].data[0]

    def invoices(self, **filters):
        """List the customer's invoices, newest first."""
        return self._v1.invoices.list({"subscription": self.id, "limit": 100, **filters}).data

    def pay_the_open_invoice(self):
        (invoice,) = self.invoices(status="open")
        return self._v1.invoices.pay(invoice.id, {"payment_method": self.use_card(CARD)})

    def advance(self, seconds):
        self.now += seconds
        self._clocks.advance(self._clock.id, {"frozen_time": self.now})
        assert self._wait_for_the_clock() == "ready"

    def advance_past_the_period(self, by=2 * HOUR):
        """Advance past the renewal's charge. Its invoice is a draft for an hour first."""
        self.advance(self.first_item().current_period_end + by - self.now)

    def webhooks_lead_to(self, **expected):
        """Puts Stripe's events through our webhook until the answer has these fields."""

        def fields():
            answer = self._client.get(ORG)
            return {name: getattr(answer, name) for name in expected}

        def has_arrived():
            self._deliver_new_events()
            return fields() == expected

        assert self._sandbox.poll(has_arrived), f"The events lead to {fields()}, not {expected}."
        return self._client.get(ORG)

    def _deliver_new_events(self):
        # The clock's `created` is real time, unlike that of its customer.
        params = {"types": list(HANDLERS), "created": {"gte": self._clock.created}, "limit": 100}
        listed = [e.to_dict(for_json=True) for e in self._v1.events.list(params).auto_paging_iter()]
        for event in reversed(listed):
            is_ours = event["data"]["object"].get("customer") == self.customer
            if is_ours and event["id"] not in self._delivered:
                self._delivered.add(event["id"])
                reply = self._stack.deliver(event)
                assert reply.status == 200, f"{event['type']} {event['id']}: {reply.body}"

    def _wait_for_the_clock(self):
        def status():
            return self._clocks.retrieve(self._clock.id).status

        self._sandbox.poll(lambda: status() != "advancing")
        return status()

    def _delete_clock(self):
        """Delete the test clock, which also deletes its customer and the subscriptions."""
        self._wait_for_the_clock()
        self._clocks.delete(self._clock.id)
