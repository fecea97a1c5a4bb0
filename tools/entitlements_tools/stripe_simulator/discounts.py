"""Resolve the coupons, discounts and tax rates that a request's parameters name."""

from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json
from entitlements_tools.stripe_simulator.protocol import Refusal, missing


def apply_discounts(stripe: SimulatedStripe, asked: list[Json] | str | None, at: int) -> list[str]:
    """Return the ids of the discounts that a `discounts` parameter asks for.

    An entry that names a coupon starts a new discount at `at`. One that names an existing discount
    continues it, so it keeps its end.
    """
    ids = []
    for each in asked if isinstance(asked, list) else ():
        if id := each.get("discount"):
            if id not in stripe.discounts:
                raise missing("discount", id, "discounts")
            if not applies_at(stripe.discounts[id], at):
                raise Refusal(400, f"The discount {id} ends before this phase.", param="discounts")
        else:
            months, id = find_coupon(stripe, each).get("duration_in_months"), objects.new_id("di")
            stripe.discounts[id] = {
                "id": id,
                "object": "discount",
                "source": {"type": "coupon", "coupon": each["coupon"]},
                "start": at,
                "end": months and at + months * objects.MONTH,
            }
        ids.append(id)
    return ids


def applies_at(discount: Json, at: int) -> bool:
    return not discount["end"] or discount["end"] > at


def find_coupon(stripe: SimulatedStripe, discount: Json) -> Json:
    """Return the coupon that an entry of `discounts` names, or raise Refusal.

    The simulator has no promotion codes, so it refuses each as unknown.
    """
    if code := discount.get("promotion_code"):
        raise missing("promotion code", code, "discounts[0][promotion_code]")
    if discount.get("coupon") not in stripe.coupons:
        raise missing("coupon", discount.get("coupon", ""), "discounts")
    return stripe.coupons[discount["coupon"]]


def find_tax_rates(stripe: SimulatedStripe, ids: list[str] | None) -> list[Json]:
    for id in set(ids or ()) - stripe.tax_rates.keys():
        raise missing("tax rate", id, "tax_rates")
    return [stripe.tax_rates[id] for id in ids or ()]


def item_settings(stripe: SimulatedStripe, asked: Json, at: int) -> Json:
    return {
        "discounts": apply_discounts(stripe, asked.get("discounts"), at),
        "metadata": asked.get("metadata") or {},
        "tax_rates": find_tax_rates(stripe, asked.get("tax_rates")),
    }


def expanded(stripe: SimulatedStripe, owner: Json) -> Json:
    """Return the subscription or item with whole discounts in place of their ids."""
    return owner | {"discounts": [stripe.discounts[id] for id in owner["discounts"]]}
