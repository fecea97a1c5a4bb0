"""Histories of one-time purchases, for two customers that move between two organizations."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from random import Random
from typing import NamedTuple

from entitlements.errors import DatabaseUnavailable
from entitlements_tools.histories import purchase_oracle as oracle
from entitlements_tools.histories.playback import unexpected_reply
from entitlements_tools.histories.purchase_oracle import Order
from entitlements_tools.local_stack.stack import Stack, with_catalog
from entitlements_tools.stripe_simulator import objects, payments
from entitlements_tools.stripe_simulator.objects import Json

STEPS = 16

# After the sequence is set to 1, the next transaction that audits a purchase loses its connection
# as it commits. The switch is a sequence because a rollback does not reset one.
_CREATE_CRASH_TRIGGER = """
CREATE SEQUENCE {schema}.crash_switch START 2;
CREATE FUNCTION {schema}.crash() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF nextval('{schema}.crash_switch') = 1 THEN
        PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(5);
    END IF;
    RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER crash AFTER INSERT ON {schema}.audit_logs INITIALLY DEFERRED
FOR EACH ROW WHEN (NEW.subject_type = 'purchase') EXECUTE FUNCTION {schema}.crash()
"""
_SET_CRASH_SWITCH = "SELECT setval('{schema}.crash_switch', %(next)s, false)"
_AUDIT = """
SELECT action, subject_id, payload FROM {schema}.audit_logs
WHERE organization_id = %(id)s AND subject_type = 'purchase' ORDER BY id
"""
_NEXT_STATUSES = {
    "warning_needs_response": ("warning_closed", "needs_response"),
    "needs_response": ("under_review", "won", "lost"),
    "under_review": ("won", "lost"),
}


class PurchaseResult(NamedTuple):
    is_right: bool
    is_audited: bool


@contextmanager
def selling_once(stack: Stack) -> Iterator[Stack]:
    """Yield a stack with the oracle's catalog. This adds a trigger, so use a throwaway database."""
    stack.query(_CREATE_CRASH_TRIGGER)
    stack.stripe.frozen_at = None
    with with_catalog(stack, oracle.CATALOG) as selling:
        yield selling


def seeded_purchase_trials(stack: Stack, seed: int, count: int) -> Iterator[PurchaseResult]:
    with selling_once(stack) as selling:
        for number in range(count):
            yield PurchaseTrial(selling, Random(f"{seed}/purchases/{number}"), f"p{number}").run()


class PurchaseTrial:
    def __init__(self, stack: Stack, random: Random, name: str) -> None:
        self._stack, self._stripe, self._random = stack, stack.stripe, random
        self._customers = [f"cus_{name}{side}" for side in "ab"]
        self._links: dict[str, str | None] = {f"org_{name}{side}": None for side in "ab"}
        self._orders: list[Order] = []
        self._waiting: list[Json] = []
        self._loss_chance = random.choice((0, 0.3))
        self._is_right = True

    def run(self) -> PurchaseResult:
        random = self._random
        for customer in self._customers:
            self._stripe.add_customer(customer)
        for id, customer in zip(self._links, self._customers, strict=True):
            self._link(id, customer if random.random() < 0.8 else None)
        self._buy()
        steps = [self._buy, self._change_a_payment, self._deliver_one, self._relink, self._spend]
        for step in random.choices(steps, (3, 8, 8, 1, 1), k=STEPS):
            step()
        while self._waiting:
            self._deliver_one()
        rows = []
        for id in self._links:
            self._reconcile(id)
            owned = self._orders_of(id)
            self._is_right &= self._stack.read(id)["effective_plan"] == oracle.plan_of(owned)
            credits = self._stack.usage("status", id)["usage"]["calls"]["credits"]
            self._is_right &= credits == sum(each.left for each in owned)
            rows.append(self._stack.query(_AUDIT, id=id))
        is_audited = all(map(oracle.is_audited, rows, map(self._orders_of, self._links)))
        never_flickered = oracle.never_flickered([*rows[0], *rows[1]], self._orders)
        return PurchaseResult(self._is_right, is_audited and never_flickered)

    def _buy(self) -> None:
        random = self._random
        customer, name = random.choice(self._customers), random.choice(oracle.NAMES)
        amount, quantity = random.choice((0, 1000, 1000, 1000, 1000)), random.choice((1, 1, 3))
        price = objects.as_one_time(objects.price(name)) | {"unit_amount": amount}
        self._stripe.frozen_at = self._stripe.tick()  # so that no two orders share a date
        id = payments.open_session(self._stripe, customer, [{"price": price, "quantity": quantity}])
        is_delayed = bool(amount) and random.random() < 0.3
        self._send(payments.complete(self._stripe, id, is_delayed=is_delayed))
        order = Order(
            id,
            customer,
            name,
            quantity,
            amount * quantity,
            "pending" if is_delayed else "succeeded",
            flips=not is_delayed,
        )
        self._orders.append(order)

    def _change_a_payment(self) -> None:
        """Take a random order one step further: its payment, a refund or a dispute changes."""
        random, stripe, order = self._random, self._stripe, self._random.choice(self._orders)
        payment_id, counted = stripe.sessions[order.id]["payment_intent"], order.counts
        running = [id for id, status in order.disputes.items() if status in _NEXT_STATUSES]
        if order.payment == "failed" or not order.price:
            return
        if order.payment == "pending":
            succeeds = random.choice((True, True, False))
            order.payment = "succeeded" if succeeds else "failed"
            self._send(payments.finish_delayed_payment(stripe, order.id, succeeds=succeeds))
        elif running and random.random() < 0.8:
            status = random.choice(_NEXT_STATUSES[order.disputes[running[0]]])
            order.disputes[running[0]] = status
            self._send(payments.move_dispute(stripe, running[0], status))
        elif order.refunds and random.random() < 0.5:
            self._send(payments.fail_refund(stripe, order.refunds.popitem()[0]))
        elif (left := payments.refundable(stripe, payment_id)) and random.random() < 0.6:
            amount = random.choice((left, min(left, order.price // 2)))
            self._send(payments.refund(stripe, payment_id, amount))
            order.refunds[next(reversed(stripe.refunds))] = amount
        else:
            status = random.choice(("needs_response", "warning_needs_response"))
            self._send(payments.dispute(stripe, payment_id, status))
            order.disputes[next(reversed(stripe.disputes))] = status
        order.flips += order.counts != counted

    def _send(self, events: list[Json]) -> None:
        for event in events:
            if self._random.random() >= self._loss_chance:
                form = self._stripe.thin(event) if self._random.random() < 0.3 else event
                self._waiting += [form] * self._random.choice((1, 1, 1, 2))

    def _deliver_one(self) -> None:
        if not self._waiting:
            return
        event = self._waiting.pop(self._random.randrange(len(self._waiting)))
        if self._random.random() < 0.2:  # another event arrives during this one's fetch
            self._stripe.before_answer = self._change_during_a_fetch
        with self._maybe_killed():
            reply = self._stack.deliver(event)
        self._stripe.before_answer = lambda: None
        if reply.outcome in ("database_unavailable", "stripe_unavailable"):
            self._waiting.append(event)
        elif reply.status != 200 and reply.outcome != "unknown_customer":
            raise unexpected_reply(event, reply)

    def _change_during_a_fetch(self) -> None:
        if "/v1/checkout/sessions/" in self._stripe.calls[-1]:
            self._stripe.before_answer, known = lambda: None, len(self._waiting)
            self._change_a_payment()
            for event in self._waiting[known:]:
                self._stack.deliver(event)

    def _relink(self) -> None:
        """Remove one organization and register it again. The other may take over its customer."""
        one, other = self._random.sample(list(self._links), 2)
        freed = self._links[one]
        self._stack.admin("remove", organization_id=one)
        self._link(one, None)
        if freed and self._random.random() < 0.7:
            self._link(other, freed)
        unowned = [each for each in self._customers if each not in self._links.values()]
        self._link(one, self._random.choice(unowned))

    def _link(self, id: str, customer: str | None) -> None:
        with self._maybe_killed(), suppress(DatabaseUnavailable):
            self._stack.register(id, customer, replace=True)
        self._stack.register(id, customer, replace=True)
        self._links[id] = customer

    def _spend(self) -> None:
        """Spend credits. Reconcile first, or a lost event would make the balance unpredictable."""
        id, amount = self._random.choice(list(self._links)), self._random.choice((10, 50, 120))
        self._reconcile(id)
        key = objects.new_id("key")
        answer = self._stack.usage("consume", id, name="calls", key=key, amount=amount)
        self._is_right &= answer["allowed"] == oracle.spend(self._orders_of(id), amount)

    def _reconcile(self, id: str) -> None:
        self._is_right &= not self._stack.admin("reconcile", organization_id=id)["problems"]

    def _orders_of(self, id: str) -> list[Order]:
        return [each for each in self._orders if each.customer == self._links[id]]

    @contextmanager
    def _maybe_killed(self) -> Iterator[None]:
        self._stack.query(_SET_CRASH_SWITCH, next=1 if self._random.random() < 0.15 else 2)
        yield
        self._stack.query(_SET_CRASH_SWITCH, next=2)
