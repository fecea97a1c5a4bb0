"""What happens to a subscription as time passes: renewals, their charges, and expiries."""

from entitlements_tools.stripe_simulator import invoices, objects, schedules
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.discounts import applies_at
from entitlements_tools.stripe_simulator.objects import Json, items_of
from entitlements_tools.stripe_simulator.payment_methods import method_to_charge
from entitlements_tools.stripe_simulator.protocol import Refusal

DRAFT_SECONDS = 3600  # how long Stripe waits before it charges for a renewal


def check_advance(subscription: Json, since: int, until: int) -> None:
    items = items_of(subscription)
    if until - since > 2 * min(objects.seconds_of(each["price"]) for each in items):
        raise Refusal(400, "A clock advances at most two intervals at a time.", param="frozen_time")


def pass_time(stripe: SimulatedStripe, id: str, until: int) -> list[Json]:
    """Do all that falls due for the subscription up to `until`, and return the events.

    Unlike Stripe, the simulator does not retry a failed payment, so the subscription stays past
    due.
    """
    events = []
    while not objects.has_ended(before := stripe.subscriptions[id]):
        end, pending = period_end(before), before.get("pending_update")
        draft = _draft_to_charge(stripe, before)
        if draft and draft["created"] + DRAFT_SECONDS <= until:
            after = _charge_draft(stripe, before, draft)
        elif pending and min(pending["expires_at"], end) <= until:
            after = invoices.without_pending_update(stripe, before)
        elif before["cancel_at"] and before["cancel_at"] <= min(end, until):
            after = schedules.detach(stripe, before, "canceled") | {"status": "canceled"}
        elif end > until or before["status"] == "paused":
            break
        elif status := _status_without_a_card(stripe, before):
            after = before | {"status": status}
        else:
            after = _renewed(stripe, before, end)
        if after != before:
            events.append(stripe.put(after, stripe.tick()))
    return events


def end_period_now(stripe: SimulatedStripe, id: str) -> list[Json]:
    """End the subscription's period now, charge for any renewal, and return the events.

    The service reads the real clock, and all subscriptions share the simulator's, so neither can
    be advanced. Instead, this one subscription's dates move back until its period ends now. If
    today is 10 March, a period of 1 to 31 March becomes one of 8 February to 10 March, and the
    next one starts today.
    """
    now = stripe.tick()
    stripe.subscriptions[id] = _backdated(stripe, stripe.subscriptions[id], now)
    return pass_time(stripe, id, now + DRAFT_SECONDS)


def waiting_change(stripe: SimulatedStripe, subscription: Json) -> Json | None:
    """Return the phase of the subscription's schedule that starts when this period ends, if any."""
    phases = (schedules.schedule_of(stripe, subscription) or {}).get("phases", [])
    return next((each for each in phases if each["start_date"] == period_end(subscription)), None)


def next_period(stripe: SimulatedStripe, before: Json) -> tuple[Json, list[Json]]:
    """Return the subscription in its next period, and the lines of the invoice for that period."""
    at, phase = period_end(before), waiting_change(stripe, before)
    after = schedules.in_phase(before, phase) if phase else before
    old = items_of(after)
    items = [invoices.in_new_period(e, at) if e["current_period_end"] == at else e for e in old]
    billed = [each for each in items if each not in old]
    if phase and phase.get("billing_cycle_anchor") == "phase_start":
        after = after | {"billing_cycle_anchor": at}
    elif phase and objects.period_lengths(old) != objects.period_lengths(items_of(before)):
        billed = []  # Stripe bills a new interval only if the phase resets the anchor
    lasting = [id for id in after["discounts"] if applies_at(stripe.discounts[id], at)]
    lines = invoices.whole_periods(billed, before["currency"])
    lines += invoices.pending_lines(stripe, before["customer"])
    return objects.with_items(after, items) | {"discounts": lasting}, lines


def _backdated(stripe: SimulatedStripe, subscription: Json, end: int) -> Json:
    """Return the subscription with its period ending at `end`. Move its schedule to match."""
    seconds = period_end(subscription) - end

    def moved(owner: Json, *dates: str) -> Json:
        return owner | {name: owner[name] - seconds for name in dates if owner.get(name)}

    if schedule := schedules.schedule_of(stripe, subscription):
        schedule["phases"] = [moved(each, "start_date", "end_date") for each in schedule["phases"]]
        schedule["current_phase"] = moved(schedule["current_phase"], "start_date", "end_date")
    items = [moved(e, "current_period_start", "current_period_end") for e in items_of(subscription)]
    # Quotas refill monthly from the anchor, so it has to be the start of the new period.
    anchor = {"billing_cycle_anchor": end}
    return objects.with_items(moved(subscription, "cancel_at", "trial_end"), items) | anchor


def _status_without_a_card(stripe: SimulatedStripe, subscription: Json) -> str | None:
    """Return the status in which a trial without a payment method ends, or None if it renews."""
    if subscription["status"] != "trialing" or method_to_charge(stripe, subscription):
        return None
    behavior = (subscription.get("trial_settings") or {}).get("end_behavior", {})
    return {"cancel": "canceled", "pause": "paused"}.get(behavior.get("missing_payment_method"))


def _renewed(stripe: SimulatedStripe, before: Json, at: int) -> Json:
    """Return the subscription in its next period, and store that period's invoice as a draft.

    Its schedule moves to the next phase, or is released if the last phase has ended.
    """
    after, lines = next_period(stripe, before)
    schedule = schedules.schedule_of(stripe, before)
    if schedule and (phase := waiting_change(stripe, before)):
        schedule["current_phase"] = {name: phase[name] for name in ("start_date", "end_date")}
    elif schedule and at >= schedule["current_phase"]["end_date"]:
        after = schedules.detach(stripe, after)
    invoice = invoices.store_draft(stripe, invoices.draft(stripe, after, lines, "cycle", at))
    status = "active" if after["status"] == "trialing" else after["status"]
    return after | {"latest_invoice": invoice["id"], "status": status}


def _draft_to_charge(stripe: SimulatedStripe, subscription: Json) -> Json | None:
    """Return the oldest draft, if any. Stripe charges none while the subscription is unpaid."""
    issued = (
        invoices.all_of(stripe, subscription["id"]) if subscription["status"] != "unpaid" else []
    )
    return next((each for each in issued if each["status"] == "draft"), None)


def _charge_draft(stripe: SimulatedStripe, subscription: Json, draft: Json) -> Json:
    """Charge the draft, and return the subscription with the status that results.

    Only the newest invoice decides the status. So if an upgrade was paid after the renewal was
    drafted, the subscription stays active even though the renewal fails.
    """
    is_paid = invoices.finalize(stripe, draft["id"])["status"] == "paid"
    if draft["id"] != subscription["latest_invoice"]:
        return subscription
    return subscription | {"status": "active" if is_paid else "past_due"}


def period_end(subscription: Json) -> int:
    return int(min(each["current_period_end"] for each in items_of(subscription)))
