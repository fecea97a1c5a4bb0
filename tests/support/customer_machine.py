"""A customer who orders, spends and waits in any order, while calls overlap, are lost or crash."""

import itertools
from contextlib import suppress

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from entitlements.billing.runtime import BillingApi
from entitlements.errors import ChangeRefused, StripeError
from entitlements_tools.stripe_simulator import buyer, invoices, objects, renewals
from entitlements_tools.stripe_simulator.payment_methods import CARD, DECLINED_CARD

ORDERS = st.sampled_from(
    [
        {"quantity": 1},
        {"quantity": 500},
        {"quantity": 2, "downgrades": "now"},
        {"plan": "team"},
        {"plan": "pro"},
        {"plan": "pro", "downgrades": "now"},
        {"plan": "team", "quantity": 1},
        {"interval": "year"},
        {"interval": "month"},
        {"addons": {"extra_projects": 1}},
        {"addons": {"extra_projects": 0}},
    ]
)
# A `change` makes up to twenty calls to Stripe. Something can happen before or after each.
MOMENTS = st.integers(0, 39) | st.sampled_from(["before the update", "after the update"])
_names = itertools.count()


class Crash(BaseException):
    """Stands for a function that is killed, so none of our handlers catches it."""


def sold_in(subscription):
    return {each["price"]["id"]: each["quantity"] for each in subscription["items"]["data"]}


class Wire:
    """Sits between the billing function and the simulator, and can interrupt any call."""

    def __init__(self, stack, monkeypatch):
        self.quote = self.interruption = None
        self.invoices_of = {}  # by quote: each invoice's id, and the subscription before it
        send = BillingApi.send

        def observed(api, method, path, params):
            is_update = method == "post" and bool({"items", "phases"} & params.keys())
            self._moment("before the update" if is_update else None)
            known, quote = set(stack.stripe.invoices), self.quote
            before = stack.stripe.subscriptions.get(path.rpartition("/")[2])
            response = send(api, method, path, params)
            for id in set(stack.stripe.invoices) - known:
                self.invoices_of.setdefault(quote, []).append((id, before))
            self._moment("after the update" if is_update else None)
            return response

        monkeypatch.setattr(BillingApi, "send", observed)

    def interrupt(self, moment, action):
        self.interruption = moment, action, itertools.count()

    def _moment(self, name):
        if self.interruption:
            moment, action, numbers = self.interruption
            if moment in (name, next(numbers)):
                self.interruption = None
                action()


class Customer(RuleBasedStateMachine):
    def __init__(self, stack, wire):
        super().__init__()
        self.stack, self.stripe, self.wire = stack, stack.stripe, wire
        self.id = f"org_{next(_names)}"
        self.quotes = {}  # oldest first, each with what the subscription had at the time
        self.paid_by_hand = set()
        self.held = 0  # the list price of all that it has had, prorated by time
        wire.invoices_of.clear()

    @initialize(
        method=st.sampled_from([CARD, CARD, DECLINED_CARD]), plan=st.sampled_from(["pro", "team"])
    )
    def subscribe(self, method, plan):
        self.stack.frozen_at = self.stripe.frozen_at = self.stripe.now()
        self.stack.register(self.id)
        page = self.ask("checkout", plan=plan, quantity=3, success_url="https://app.example")
        buyer.pay(self.stripe, page["url"].rpartition("/")[2], method)
        self.subscription_id = list(self.stripe.subscriptions)[-1]
        self.pass_time(5)

    @property
    def subscription(self):
        return self.stripe.subscriptions[self.subscription_id]

    def ask(self, action, **arguments):
        return self.stack.billing(action, self.id, **arguments)

    def preview(self, order):
        with suppress(ChangeRefused):
            quote = self.ask("preview", **order)
            self.quotes[quote["quote"]] = quote | {"had": sold_in(self.subscription)}
            return quote["quote"]
        return None

    def change(self, quote):
        outer, self.wire.quote = self.wire.quote, quote
        self.paid_by_hand = set()  # during this call, which may have read the state just before
        try:
            outcome = self.ask("change", quote=quote or "none")["outcome"]
        except ChangeRefused as refused:
            outcome = refused.reason
        except (StripeError, Crash):
            return
        finally:
            self.wire.quote = outer
        made = [self.stripe.invoices[id] for id, _ in self.wire.invoices_of.get(quote, ())]
        if any(each["amount_paid"] and each["id"] not in self.paid_by_hand for each in made):
            assert outcome == "changed"
        if outcome == "scheduled" and quote == list(self.quotes)[-1]:
            assert self.ask("summary")["scheduled_change"]["items"] == self.quotes[quote]["items"]

    def change_with(self, order, moment, interruption):
        def interrupt():
            self.wire.quote = None
            try:
                interruption(quote)
            finally:
                self.wire.quote = quote

        quote = self.preview(order)
        self.wire.interrupt(moment, interrupt)
        self.change(quote)
        self.wire.interruption = None

    @rule(order=ORDERS, seconds=st.sampled_from([0, 840]))
    def think_and_confirm(self, order, seconds):
        quote, before = self.preview(order), self.calls()
        self.pass_time(seconds)
        self.change(quote)
        after = self.calls()
        is_lowered = after["limit"] < before["limit"] and after["resets_at"] == before["resets_at"]
        assert not (is_lowered and after["used"] > after["limit"]), "spent units were credited"

    @rule(order=ORDERS, moment=MOMENTS)
    def double_click(self, order, moment):
        def click_again(quote):
            self.change(quote)
            self.pass_time(1)

        self.change_with(order, moment, click_again)

    @rule(order=ORDERS, moment=MOMENTS, other=ORDERS)
    def two_tabs(self, order, moment, other):
        self.change_with(order, moment, lambda quote: self.change(self.preview(other)))

    @rule(order=ORDERS, moment=MOMENTS)
    def crash_or_lose_the_reply(self, order, moment):
        def crash(quote):
            raise Crash

        self.change_with(order, moment, crash)

    @rule(order=ORDERS, moment=MOMENTS)
    def pay_in_another_tab(self, order, moment):
        self.change_with(order, moment, lambda quote: self.pay_what_is_open())

    @precondition(lambda self: self.quotes)
    @rule(age=st.integers(1, 3))
    def repeat_a_quote(self, age):
        self.change(list(self.quotes)[-age:][0])

    @rule(order=ORDERS)
    def change_elsewhere_before_confirming(self, order):
        quote, (item, *others) = self.preview(order), self.subscription["items"]["data"]
        if not (others or self.subscription.get("schedule")):
            buyer.change(self.stripe, self.subscription_id, item["price"], item["quantity"] + 1)
            was = self.subscription
            self.change(quote)
            assert self.subscription == was

    @rule(action=st.sampled_from(["resume", "portal"]))
    def undo_or_look(self, action):
        waiting = self.ask("summary")["scheduled_change"]
        self.ask(action, **({"return_url": "https://app.example"} if action == "portal" else {}))
        assert self.ask("summary")["scheduled_change"] == (waiting if action == "portal" else None)

    @rule()
    def spend_the_quota(self):
        if left := self.calls()["remaining"]:
            self.stack.usage(
                "consume", self.id, name="api_calls", amount=left, key=str(next(_names))
            )

    @rule(seconds=st.sampled_from([130, 1000, 9 * objects.DAY]))
    def pass_time(self, seconds):
        until = self.stripe.now() + seconds
        while (now := self.stripe.now()) < until:
            step = min(until, renewals.period_end(self.subscription))
            # A pending update's invoice is still open.
            if not self.subscription.get("pending_update"):
                self.held += self.list_price(now, step)
            self.stack.frozen_at = self.stripe.frozen_at = step
            renewals.pass_time(self.stripe, self.subscription_id, step)
        self.ask("sync")

    @rule(later=st.sampled_from([60, 4000]))
    def renew(self, later):
        before = self.ask("summary")
        self.pass_time(renewals.period_end(self.subscription) + later - self.stripe.now())
        assert self.ask("summary")["items"] == (before["scheduled_change"] or before)["items"]
        self.pay_what_is_open()

    def pay_what_is_open(self):
        for each in invoices.open_invoices(self.stripe, self.subscription_id):
            invoices.pay(self.stripe, each["id"])
            self.paid_by_hand.add(each["id"])

    def calls(self):
        self.ask("sync")
        return self.stack.usage("status", self.id)["usage"]["api_calls"]

    def list_price(self, since, until):
        return sum(
            each["price"]["unit_amount"]
            * each["quantity"]
            * (until - since)
            / objects.seconds_of(each["price"])
            for each in self.subscription["items"]["data"]
        )

    @invariant()
    def each_quote_is_charged_once_as_it_was_quoted(self):
        for id, made in self.wire.invoices_of.items():
            ((invoice_id, before), *more), quote = made, self.quotes[id]
            assert (more, sold_in(before), quote["effective_at"]) == ([], quote["had"], None)
            assert self.stripe.invoices[invoice_id]["amount_due"] <= quote["amount_due"]

    @invariant()
    def it_has_paid_for_all_that_it_has_held_and_still_holds(self):
        """A renewal that is not paid yet counts as paid. Each line may be rounded by a cent."""
        counted = [
            each
            for each in invoices.all_of(self.stripe, self.subscription_id)
            if each["status"] == "paid" or each["billing_reason"] == "subscription_cycle"
        ]
        for_later = invoices.pending_lines(self.stripe, self.subscription["customer"])
        paid = sum(each["total"] for each in counted) + sum(each["amount"] for each in for_later)
        rounding = sum(len(each["lines"]["data"]) for each in counted)
        to_come = self.list_price(self.stripe.now(), renewals.period_end(self.subscription))
        assert paid + rounding >= self.held + to_come
