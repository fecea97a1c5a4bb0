"""Histories in which more goes wrong than the order of delivery."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from random import Random
from typing import Literal, NamedTuple

from entitlements.errors import UnknownPlan
from entitlements_tools.histories import oracle
from entitlements_tools.histories.generate import generate
from entitlements_tools.histories.playback import Playback, unexpected_reply
from entitlements_tools.histories.trial import chain_is_unbroken
from entitlements_tools.local_stack.logs import logs_to
from entitlements_tools.local_stack.stack import Stack, with_catalog
from entitlements_tools.stripe_simulator.objects import Json

_CATALOG_WITHOUT_TEAM = '[plans.free]\n[plans.pro]\nlookup_keys = ["pro_monthly"]\n'
_CLEAR_RETRY_DELAYS = (
    "UPDATE {schema}.subscriptions SET confirm_after = NULL WHERE customer_id = %(id)s"
)


class Troubles(NamedTuple):
    lost_events: bool = False
    jobs_between: bool = False  # sweeps and reconciles run between the deliveries
    unknown_prices: bool = False
    wrong_dates: bool = False  # a creation is dated a second late, or an end a second early
    thin_events: bool = False
    old_catalog: bool = False  # some calls reach functions whose catalog lacks a plan

    @classmethod
    def some(cls, random: Random) -> "Troubles":
        return cls(*(random.random() < 0.4 for _ in cls._fields))


class TroubledResult(NamedTuple):
    # "named" means that an unknown price left the row wrong, and that a failure reports this.
    row: Literal["right", "named", "wrong"]
    chain_unbroken: bool


def with_old_catalog(stack: Stack) -> AbstractContextManager[Stack]:
    """Return a stack as it was before a deploy that added the plan `team`."""
    return with_catalog(stack, _CATALOG_WITHOUT_TEAM)


def seeded_troubled_trials(stack: Stack, seed: int, count: int) -> Iterator[TroubledResult]:
    with with_old_catalog(stack) as old:
        for number in range(count):
            random = Random(f"{seed}/troubled/{number}")
            yield TroubledTrial(stack, old, random, f"t{number}", Troubles.some(random)).run()


class TroubledTrial:
    def __init__(
        self, stack: Stack, old: Stack, random: Random, name: str, troubles: Troubles
    ) -> None:
        self._stack, self._old, self._random, self._troubles = stack, old, random, troubles
        steps = generate(random, name, unknown_prices=troubles.unknown_prices)
        self._playback = Playback(stack.stripe, name, steps)
        self._organization_id = self._playback.organization_id
        self._waiting: list[Json] = []
        self._failed: list[Json] = []
        self._is_linked = False
        self._logged: list[Json] = []

    def run(self) -> TroubledResult:
        with logs_to(self._logged.append):
            self._deliver_all()
            is_named = self._recover()
        answer, states = self._stack.read(self._organization_id), self._playback.final_states
        chain = chain_is_unbroken(self._stack, self._organization_id)
        if oracle.columns(answer) in oracle.acceptable_rows(states):
            return TroubledResult("right", chain)
        # A wrong row is acceptable only with an unknown price, and even then it must not give
        # access that Stripe has ended.
        is_excused = oracle.has_unknown_price(states) and not oracle.gives_access_away(
            answer, states
        )
        return TroubledResult("named" if is_named and is_excused else "wrong", chain)

    def _deliver_all(self) -> None:
        random, playback, stripe = self._random, self._playback, self._stack.stripe
        stripe.before_answer = self._step_during_a_fetch
        if random.random() < 0.75:
            self._link(self._any_stack())
        step_chance = random.choice((0.5, 0.8, 1.0))
        while playback.to_come or self._waiting:
            # An event that is dated late is not sent before that time has come.
            ready = [each for each in self._waiting if each["created"] <= stripe.now()]
            if playback.to_come and (not ready or random.random() < step_chance):
                self._step()
            elif not ready:
                stripe.frozen_at = stripe.now() + 1
            else:
                self._waiting.remove(event := random.choice(ready))
                self._send(event)
                self._run_a_job()

    def _recover(self) -> bool:
        """Do what follows in production: Stripe's retries, a sweep and, if needed, a reconcile.

        Return whether a failure is still reported for the customer.
        """
        stack = self._stack
        self._link(stack)
        for _ in range(2):  # Stripe retries, and by now every function has the new catalog
            retries, self._failed = self._random.sample(self._failed, len(self._failed)), []
            for event in retries:
                self._deliver(stack, event)
        stack.query(_CLEAR_RETRY_DELAYS, id=self._playback.customer_id)
        problems = stack.admin("sweep")["problems"]
        if self._troubles.lost_events or self._alarm_asks_for_a_reconcile():
            problems += stack.admin("reconcile", organization_id=self._organization_id)["problems"]
        ids = {state.id for state in self._playback.final_states}
        failing = stack.admin("explain", organization_id=self._organization_id)["failed_events"]
        # The event of a failed payment succeeds even on an unknown price, so only the log line
        # for the alarm reports that price.
        alarms = [line["message"] for line in self._logged if line.get("error") == "unknown_plan"]
        is_alarmed = any(f"{id} is" in message for id in ids for message in alarms)
        return bool(failing or is_alarmed) or any(p.get("subscription_id") in ids for p in problems)

    def _step(self) -> None:
        self._playback.step()
        event = self._playback.undelivered.pop()
        forms = [event]
        if self._troubles.thin_events:
            thin = event | {"is_thin": True}
            forms = self._random.choice(([event], [thin], [thin], [event, thin]))
        for form in forms:
            if self._troubles.lost_events and self._random.random() < 0.3:
                continue
            if form is event and self._troubles.wrong_dates and self._random.random() < 0.6:
                form = form | {"created": form["created"] + _date_error(form)}
            self._waiting += [form] * self._random.choice((1, 1, 1, 2))

    def _step_during_a_fetch(self) -> None:
        if self._playback.to_come and self._random.random() < 0.5:
            self._step()

    def _send(self, event: Json) -> None:
        if event.get("is_thin"):
            event = self._stack.stripe.thin(event, id=f"{event['id']}thin")
        self._deliver(self._any_stack(), event)

    def _deliver(self, stack: Stack, event: Json) -> None:
        reply = stack.deliver(event)
        can_lack_a_plan = self._troubles.unknown_prices or self._troubles.old_catalog
        if reply.outcome == "unknown_customer" and not self._is_linked:
            self._link(self._any_stack())
            self._failed.append(event)
        elif reply.outcome == "unknown_plan" and can_lack_a_plan:
            self._failed.append(event)
        elif reply.status != 200:
            raise unexpected_reply(event, reply)

    def _run_a_job(self) -> None:
        if not self._troubles.jobs_between or self._random.random() < 0.75:
            return
        if self._is_linked and self._random.random() < 0.5:
            self._any_stack().admin("reconcile", organization_id=self._organization_id)
        else:
            self._any_stack().admin("sweep")

    def _link(self, stack: Stack) -> None:
        try:
            stack.register(self._organization_id, self._playback.customer_id)
        except UnknownPlan:
            if stack is self._stack:
                raise
            return  # the application tries again later
        self._is_linked = True

    def _alarm_asks_for_a_reconcile(self) -> bool:
        """Return whether a call logged an unknown price but succeeded, so nothing retries it."""
        return any(
            (line.get("error"), line.get("organization_id"))
            == ("unknown_plan", self._organization_id)
            and not line.keys() & {"event_id", "subscription_id"}
            for line in self._logged
        )

    def _any_stack(self) -> Stack:
        is_old = self._troubles.old_catalog and self._random.random() < 0.4
        return self._old if is_old else self._stack


def _date_error(event: Json) -> int:
    """Return the seconds by which this event may be misdated.

    Only a creation and an end are, because the service orders those first and last whatever their
    dates.
    """
    if event["type"] == "customer.subscription.created":
        return 1
    return -1 if event["data"]["object"]["status"] in ("canceled", "incomplete_expired") else 0
