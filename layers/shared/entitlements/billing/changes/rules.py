"""Which orders a subscriber may place, and when they apply. The fake follows these rules too."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

from entitlements.billing.changes.messages import Preview
from entitlements.billing.messages import Checkout
from entitlements.billing.orders import Wanted, as_purchase, check_not_owned, items_for, named_in
from entitlements.billing.price_list import PricesOf, length_of
from entitlements.billing.reasons import Reason, refused
from entitlements.billing.running import Item, Running
from entitlements.core.catalog import Catalog
from entitlements.core.resolution import Paid, plans_of, resolve
from entitlements.errors import ChangeRefused
from entitlements.usage.standing import Facts, Standing

QUOTE_SECONDS = 15 * 60
SENDING_SECONDS = 120  # how long Stripe may still be working on a request that was not answered
# A pending update needs a payment method whose result is known at once. Stripe lists these.
SETTLE_AT_ONCE = (
    *("afterpay_clearpay", "alipay", "amazon_pay", "card", "cashapp", "crypto", "eps", "gopay"),
    *("kakao_pay", "klarna", "kr_card", "link", "naver_pay", "ng_card", "paypal", "payto", "pix"),
    *("promptpay", "revolut_pay", "satispay", "swish", "twint", "upi", "wechat_pay"),
)
_BY_STATUS: dict[str, Reason] = {
    "past_due": "payment_failed",
    "unpaid": "payment_failed",
    "incomplete": "payment_pending",
}


class Subscriber(NamedTuple):
    with_a_plan: Sequence[Running]
    payment_method: str | None = None  # the type of the one that would be charged
    on_hold: bool = False
    owes: bool = False  # whether it has an unpaid invoice, other than a pending update's


class Effect(NamedTuple):
    """What an order would do to the subscription and the answer."""

    wanted: Wanted
    waits: bool  # for the period's end
    answer: dict[str, Any]  # once it has applied
    limits_to_check: dict[str, int]  # what is used must not be above these


def effect_of(
    order: Preview | Checkout,
    running: Running,
    facts: Facts,
    prices_of: PricesOf,
    catalog: Catalog,
    now: float,
) -> Effect:
    """Work out an order's effect under our own rules, which also hold for the portal.

    Raises ChangeRefused.
    """
    plan, _ = named_in(order, catalog)
    if plan and running.plan_item and plan != running.plan_item.entry:
        owned = plans_of("owned", facts.adjustments, catalog)
        check_not_owned(plan.name, owned, catalog, order.quantity or running.plan_item.quantity)
    wanted = items_for(order, running, prices_of, catalog)
    if not isinstance(wanted, Wanted):
        raise refused(wanted)
    if any(each.quantity is None for each in wanted.items):
        raise refused("metered")
    downgrades = (order.downgrades if isinstance(order, Preview) else None) or catalog.downgrades
    may_wait = downgrades == "period_end" and not running.is_trialing
    waits = may_wait and is_a_downgrade(running, wanted, catalog)

    def answer_with(items: Sequence[Item]) -> dict[str, Any]:
        others = [each for each in facts.paid.purchases if each.subscription_id != running.id]
        paid = facts.paid._replace(purchases=[*others, as_purchase(running.id, items)])
        return resolve(paid, facts.adjustments, catalog, running.period_end if waits else now)

    before, after = answer_with(running.items)["limits"], answer_with(wanted.items)
    credits_time = not (waits or running.is_trialing)
    lowered = {
        name: limit
        for name, was in ({} if order.allow_over_limit else before).items()
        if (limit := after["limits"].get(name, 0)) < was
        and (credits_time or name not in catalog.quotas)
    }
    check_use(lowered, facts, catalog, now)
    return Effect(wanted, waits, after, lowered)


def is_a_downgrade(running: Running, wanted: Wanted, catalog: Catalog) -> bool:
    """Whether the order lowers the plan, a quantity or the interval, and gives no more of anything.

    Only such a change may wait, because Stripe applies it whether or not the renewal is paid.
    """

    def answer_with(items: Sequence[Item]) -> dict[str, Any]:
        paid = Paid([as_purchase(running.id, items)], running.id, is_active=True)
        return resolve(paid, [], catalog, running.now)

    old, new = answer_with(running.items), answer_with(wanted.items)
    old_rank, new_rank = catalog.rank(old["effective_plan"]), catalog.rank(new["effective_plan"])
    gives_more = any(
        amount > old[field].get(name, 0)
        for field in ("addons", "limits")
        for name, amount in new[field].items()
    )
    if new_rank > old_rank or gives_more:
        return False
    kept = {each.id: each.quantity or 0 for each in wanted.items}
    has_fewer = any(kept.get(each.id, 0) < (each.quantity or 0) for each in running.items)
    is_shorter = running.plan_item and _days(wanted.interval) < _days(running.plan_item.interval)
    return bool(new_rank < old_rank or has_fewer or is_shorter)


def check_use(limits: Mapping[str, int], facts: Facts, catalog: Catalog, now: float) -> None:
    """Raise if more is claimed or spent than one of these limits. Claims are checked first."""
    standing = Standing(facts, catalog, now)
    for name in sorted(limits, key=catalog.quotas.__contains__):
        used, limit = standing.usage(name)["used"], max(limits[name], 0)
        if used > limit and name in catalog.quotas:
            raise refused("quota_spent", f"{used} {name} are spent, and it would be {limit}.")
        if used > limit:
            raise refused("over_limit", f"{name} has {used} claims, and would be {limit}.")


def obstacle(subscriber: Subscriber) -> Reason | None:
    """Say why no order can be carried out, through the API or in the portal."""
    if subscriber.on_hold:
        return "on_hold"
    if len(subscriber.with_a_plan) != 1:
        return "several_subscriptions" if subscriber.with_a_plan else "no_subscription"
    (running,) = subscriber.with_a_plan
    if running.status not in ("active", "trialing"):
        return _BY_STATUS.get(running.status, "paused")
    has_a_trial_offer = any(each.get("current_trial") for each in running.stripes_items.values())
    return _first(
        (running.document.get("collection_method") == "send_invoice", "invoiced"),
        (running.has_a_foreign_schedule, "scheduled"),
        (any(each.quantity is None for each in running.items), "metered"),
        (running.plan_item is None or has_a_trial_offer, "custom_items"),
        (running.document.get("pause_collection"), "paused"),
        # A change would keep the cancellation's date, even within a year that was just paid for.
        (running.cancel_at, "set_to_cancel"),
        (subscriber.owes, "payment_pending"),  # a change would credit time that is not paid for
    )


def obstacle_in_api(subscriber: Subscriber, *, may_charge: bool) -> Reason | None:
    """Say why `change` cannot carry out an order. Only a charge needs a payment method."""
    if reason := obstacle(subscriber):
        return reason
    (running,), method = subscriber.with_a_plan, subscriber.payment_method
    charges = may_charge and not running.is_trialing
    return _first(
        ((running.document.get("managed_payments") or {}).get("enabled"), "managed_payments"),
        (charges and method is None, "no_payment_method"),
        (charges and method not in SETTLE_AT_ONCE, "unsupported_payment_method"),
        # The change could reach Stripe after the renewal or the trial's end, and cost another
        # amount.
        (running.period_end - running.now < SENDING_SECONDS, "busy"),
    )


def changeable(subscriber: Subscriber, *, may_charge: bool) -> Running:
    """Return the only subscription with a plan, or raise ChangeRefused."""
    if reason := obstacle_in_api(subscriber, may_charge=may_charge):
        raise refused(reason)
    return subscriber.with_a_plan[0]


def check_effect(subscriber: Subscriber, effect: Effect) -> None:
    """Refuse an effect that Stripe's API does not support, or that we could not confirm it does."""
    (running,), wanted = subscriber.with_a_plan, effect.wanted
    changeable(subscriber, may_charge=may_charge(running, effect))
    changed = [each for each in wanted.items if each not in running.items]
    items = running.stripes_items
    archived = {each["price"]["id"] for each in items.values() if not each["price"]["active"]}
    if not effect.waits:
        if any(each.price_id in archived for each in changed):
            raise refused("archived_price")
        if changed and removed(running, wanted):
            raise refused("remove_separately")
        return
    if archived:  # a schedule has to name the present prices too
        raise refused("archived_price", 'To do it at once, pass `downgrades="now"`.')
    repriced = [
        items[e.id] for e in changed if e.id in items and e.price_id != items[e.id]["price"]["id"]
    ]
    for is_so, what in (
        (len({each.interval for each in running.items}) > 1, "mixed intervals"),
        (running.document.get("billing_schedules"), "billing schedules"),
        (any(each.get("discounts") for each in repriced), "an item's own discount"),
    ):
        if is_so:
            raise refused("custom_items", f"A change that waits cannot keep {what}.")


def portal_change(
    order: Checkout,
    subscriber: Subscriber,
    facts: Facts,
    prices_of: PricesOf,
    catalog: Catalog,
    now: float,
) -> Wanted | Reason:
    """Return the items that the portal may confirm, or the reason why it may not.

    The portal changes only a subscription with one item, and applies the change at once.
    """
    if reason := obstacle(subscriber):
        return reason
    (running,) = subscriber.with_a_plan
    if running.schedule_id:
        return "scheduled"
    try:
        effect = effect_of(order, running, facts, prices_of, catalog, now)
    except ChangeRefused as refusal:
        return cast("Reason", refusal.reason)
    if len(running.items) > 1 or len(effect.wanted.items) > 1:
        return "several_items"
    return "not_in_portal" if effect.waits else effect.wanted


def may_charge(running: Running, effect: Effect) -> bool:
    return not (effect.waits or removed(running, effect.wanted))


def removed(running: Running, wanted: Wanted) -> list[Item]:
    kept = {each.id for each in wanted.items}
    return [each for each in running.items if each.id not in kept]


def starts_a_period(running: Running, wanted: Wanted) -> bool:
    """Whether the change starts a new period. A new interval does, except in a trial."""
    main = running.plan_item
    return main is not None and main.interval != wanted.interval and not running.is_trialing


def quantities_by_price(items: Sequence[Item]) -> dict[str, int | None]:
    return {each.price_id: each.quantity for each in items}


def offers_its_pending_update(running: Running, *, on_hold: bool) -> bool:
    """Whether the invoice of a pending update may be offered for payment.

    On hold, paying it would give nothing. If the subscription is set to cancel, the customer could
    pay for a year and be cancelled this month.
    """
    return not on_hold and running.cancel_at is None


def resumable(subscriber: Subscriber) -> Running:
    """Return the subscription that `resume` applies to, or raise ChangeRefused."""
    reason = obstacle(subscriber)
    if reason in ("on_hold", "no_subscription", "several_subscriptions"):
        raise refused(reason)
    running = subscriber.with_a_plan[0]
    if running.cancel_at and running.has_a_foreign_schedule:
        raise refused("scheduled")
    return running


def _first(*checks: tuple[object, Reason]) -> Reason | None:
    return next((reason for is_so, reason in checks if is_so), None)


def _days(interval: str) -> int:
    count, unit = length_of(interval)
    return count * {"day": 1, "week": 7, "month": 30, "year": 360}[unit]
