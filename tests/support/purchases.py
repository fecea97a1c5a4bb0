"""A catalog with [one_time], and a team that opens Checkout itself."""

from entitlements_tools.stripe_simulator import objects, payments
from tests.support.billing import SHIPPED
from tests.support.stripe_events import CUSTOMER, ORG

ONE_TIME = """
[one_time.lifetime]
lookup_keys = ["lifetime"]
plan = "pro"

[one_time.founder]
lookup_keys = ["founder"]
plan = "team"

[one_time.pack]
lookup_keys = ["pack"]
credits = { api_calls = 500 }
credits_from = 2020-01-01
max_quantity = 10

[one_time.short]
lookup_keys = ["short"]
credits = { api_calls = 50 }
credits_from = 2020-01-01
expires_after_days = 10
"""
SELLING = SHIPPED + ONE_TIME
BY_SUPPORT = {"reason": "goodwill", "actor": "support"}


def line(name, quantity=1, amount=1000):
    price = objects.as_one_time(objects.price(name)) | {"unit_amount": amount}
    return {"price": price, "quantity": quantity}


class Sale:
    """A session that has been completed in the simulator. `events` have not been delivered."""

    def __init__(self, stripe, *lines, customer=CUSTOMER, is_delayed=False):
        items = [line(each) if isinstance(each, str) else each for each in lines]
        self._stripe, self.id = stripe, payments.open_session(stripe, customer, items)
        self.events = payments.complete(stripe, self.id, is_delayed=is_delayed)
        self.payment = stripe.sessions[self.id]["payment_intent"]

    def finish_delayed_payment(self, succeeds=True):
        return payments.finish_delayed_payment(self._stripe, self.id, succeeds=succeeds)

    def refund(self, amount=None):
        return payments.refund(self._stripe, self.payment, amount)

    def fail_refund(self):
        *_, refund = payments.of_payment(self._stripe.refunds, self.payment)
        return payments.fail_refund(self._stripe, refund["id"])

    def dispute(self, status="needs_response"):
        return payments.dispute(self._stripe, self.payment, status)

    def close_dispute(self, status):
        *_, dispute = payments.of_payment(self._stripe.disputes, self.payment)
        return payments.move_dispute(self._stripe, dispute["id"], status)


def bought(stack, *lines, **more):
    sale = Sale(stack.stripe, *lines, **more)
    assert stack.deliver(*sale.events).status == 200
    return sale


def credits_of(stack, organization_id=ORG):
    return stack.usage("status", organization_id)["usage"]["api_calls"]["credits"]


def spend(stack, amount, organization_id=ORG, **more):
    asked = {"name": "api_calls", "key": objects.new_id("key"), "amount": amount} | more
    return stack.usage("consume", organization_id, **asked)
