"""What the inspector shows, and which of its buttons are disabled."""

from entitlements.errors import EntitlementsError
from entitlements.operations.catalog_doubts import doubts_about
from entitlements.operations.explain import AUDIT_TAIL
from entitlements_tools.local_stack.stack import Stack
from entitlements_tools.scenarios.customer import main_subscription_in
from entitlements_tools.scenarios.director import OUTCOME_MEANINGS, Director
from entitlements_tools.scenarios.shop import Shop, interval_of
from entitlements_tools.stripe_simulator import invoices, renewals
from entitlements_tools.stripe_simulator.objects import Json, items_of
from entitlements_tools.wording import catalog_table

MOST_LISTED = 15
MOST_DELIVERIES = 8

_SEARCH = """
SELECT id FROM {schema}.organizations
WHERE strpos(translate(id, %(capitals)s, %(small)s), %(folded)s) > 0
   OR starts_with(stripe_customer_id, %(text)s)
ORDER BY id LIMIT %(limit)s
"""
_EXISTS = "SELECT id FROM {schema}.organizations WHERE id = %(id)s"
_NEED_A_PLAN = ("change-plan", "seats", "unknown-price", "burst")
_NEED_A_PERIOD = ("renew", "payment-fails", "unpaid", "cancel-at-period-end")
_NEED_A_SUBSCRIPTION = (*_NEED_A_PLAN, *_NEED_A_PERIOD, "recover", "cancel")


def view(stack: Stack, director: Director, selected: str | None, search: str) -> Json:
    catalog = stack.catalog
    shown: Json = {
        "stack": stack,
        "catalog": catalog,
        "catalog_table": catalog_table(catalog),
        "catalog_warnings": list(doubts_about(catalog)),
    }
    try:
        shown |= _listing(stack, search)
        selected = selected or next((o["organization_id"] for o in shown["organizations"]), None)
        shown |= {"selected": selected, "meanings": OUTCOME_MEANINGS}
        if not selected or not stack.query(_EXISTS, id=selected.replace("\0", "?")):
            return shown
        facts = stack.admin("explain", organization_id=selected)
    except EntitlementsError as error:
        return shown | {"selected": selected, "error": str(error)}
    # The service stores neither intervals nor schedules, so these come from the simulator.
    simulated = {
        each["id"]: subscription
        for each in facts["subscriptions"]
        if (subscription := stack.stripe.subscriptions.get(each["id"]))
    }
    intervals = {id: interval_of(items_of(each)[0]["price"]) for id, each in simulated.items()}
    waiting_changes = {
        id: Shop(stack).in_words(phase["items"])
        for id, each in simulated.items()
        if (phase := renewals.waiting_change(stack.stripe, each))
    }
    return shown | {
        "facts": facts,
        "audit_is_cut": len(facts["audit"]) == AUDIT_TAIL,
        "intervals": intervals,
        "waiting_changes": waiting_changes,
        "subscribed": [
            {"plan": each["plan"], "interval": intervals.get(each["id"])}
            for each in facts["subscriptions"]
            if each["plan"]
        ],
        "deliveries": director.deliveries.for_customer(facts["stripe_customer_id"])[
            :MOST_DELIVERIES
        ],
        "unavailable": _unavailable(stack, facts, director.has_sent_to(selected))
        | _unavailable_for_purchases(facts, bool(catalog.one_time)),
    }


def health(answer: Json) -> tuple[str, str]:
    """Return a label for the organization's state, such as "past due", and its CSS class."""
    if answer["on_hold"]:
        return "on hold", "bad"
    if answer["subscription_id"] is None:
        return "no subscription", ""
    if not answer["has_active_access"]:
        return "no access", "bad"
    if answer["status"] == "past_due":
        return "past due", "warn"
    if answer["collection_paused"]:
        return "paused", "warn"
    return answer["status"], "good"


def disabled_groups(stack: Stack) -> Json:
    """Return, for each group of buttons, why it is disabled, or None if it is enabled."""
    real_data = (
        None
        if stack.database_is_embedded
        else "The buttons are off: DATABASE_URL is set, and made-up events could harm real data."
    )
    if stack.stripe_is_simulated:
        return {"events": real_data, "billing": real_data, "adjusting": real_data}
    has_key = "STRIPE_BILLING_KEY" in stack.environ
    return {
        "events": "The buttons are off: STRIPE_API_KEY is set, so events should come from Stripe.",
        "billing": None if has_key else "Set STRIPE_BILLING_KEY to buy through Stripe.",
        "adjusting": real_data,
    }


def _listing(stack: Stack, search: str) -> Json:
    # Under the C locale, Postgres's lower() folds only ASCII. So the query uses translate() to
    # fold just the letters that the search has.
    text = search.replace("\0", "")
    small = "".join(each for each in set(text.lower()) if len(each.upper()) == 1)
    letters = {"folded": text.lower(), "small": small, "capitals": small.upper()}
    found = stack.query(_SEARCH, text=text, **letters, limit=MOST_LISTED + 1)
    ids = [row["id"] for row in found[:MOST_LISTED]]
    answers = stack.functions["read"]({"organization_ids": ids})["entitlements"]
    return {
        "organizations": answers.values(),
        "over_limit": stack.over_a_limit(ids),
        "more": len(found) > MOST_LISTED,
        "search": search,
    }


def _unavailable(stack: Stack, facts: Json, has_sent_an_event: bool) -> dict[str, str]:
    """Return the buttons that do not apply to the organization now, each with the reason."""
    answer, reasons = facts["entitlement"], {}
    current = main_subscription_in(facts) or {}
    status = current.get("stripe_status")
    if status in ("past_due", "unpaid"):
        reasons["payment-fails"] = "Its payment has failed already."
    if status == "unpaid":
        reasons["unpaid"] = "It is unpaid already."
    if status == "active" and not _has_a_failed_renewal(stack, current["id"]):
        reasons["recover"] = "No payment is open."
    if current.get("cancel_at"):
        reasons["cancel-at-period-end"] = "It is set to end already."
    if status == "paused":
        reasons |= dict.fromkeys(_NEED_A_PERIOD, "It is paused.")
    if status is None:
        reasons |= dict.fromkeys(_NEED_A_SUBSCRIPTION, "It has no subscription.")
    elif answer["subscription_id"] is None:
        reasons |= dict.fromkeys(_NEED_A_PLAN, "It has no plan.")
    else:
        reasons["trial"] = "It has a subscription."
    if not facts["subscriptions"]:
        reasons["older"] = "It has never had a subscription."
    if not has_sent_an_event:
        reasons["redeliver"] = "None of these buttons has sent it an event yet."
    if answer["on_hold"]:
        reasons["upgrade"] = "It is on hold."
    return reasons


def _has_a_failed_renewal(stack: Stack, subscription_id: str) -> bool:
    """Whether a renewal is still unpaid. A later payment can have made the subscription active."""
    debts = invoices.open_invoices(stack.stripe, subscription_id)
    return any(each["billing_reason"] == "subscription_cycle" for each in debts)


def _unavailable_for_purchases(facts: Json, has_one_time: bool) -> dict[str, str]:
    statuses, reasons = {each["status"] for each in facts["purchases"]}, {}
    if not has_one_time:
        reasons["buy"] = "The catalog has no [one_time]."
    if "paid" not in statuses:
        reasons |= dict.fromkeys(("refund", "dispute"), "It has no purchase that is paid.")
    if "disputed" not in statuses:
        reasons["win-dispute"] = "It has no purchase that is disputed."
    return reasons
