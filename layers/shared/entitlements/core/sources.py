"""Says in words where each part of an answer comes from."""

from entitlements.core.catalog import AccessRules, Catalog
from entitlements.core.catalog_format import UNLIMITED
from entitlements.core.resolution import InForce, Purchase, allowed_by, iso


def sources(force: InForce, catalog: Catalog) -> dict[str, dict[str, str]]:
    """Explain each feature and limit, as in "projects 40 = pro 20 + storage 2 x 10"."""
    givers: dict[str, list[str]] = {}
    terms: dict[str, list[str]] = {}
    for name, part, quantity in force.parts(catalog):
        for feature in part.features:
            givers.setdefault(feature, []).append(name)
        for limit, value in part.limits.items():
            terms.setdefault(limit, []).append(f"{name} {_amount(value)}")
        for limit, each in part.per_unit.items():
            terms.setdefault(limit, []).append(f"{name} {quantity} x {each}")

    features = {name: f"{name} from {' and '.join(each)}" for name, each in givers.items()}
    sums = {name: " + ".join(each) for name, each in terms.items()}
    for override in force.overrides:
        name = override.name
        if override.kind == "feature":
            features[name] = f"{name} {'from' if override.value else 'taken away by'} an override"
        else:
            sums[name] = "an override" + (f", instead of {sums[name]}" if name in sums else "")
    totals = allowed_by(force, catalog)["limits"]
    limits = {name: f"{name} {_amount(totals[name])} = {sums[name]}" for name in sums}
    return {"features": features, "limits": limits}


def why_it_does_not_count(
    purchase: Purchase, status: str, rules: AccessRules, now: float
) -> str | None:
    if not purchase.is_active:
        return f"it is {status}"
    if purchase.counts(rules, now):
        return None
    ended_at = purchase.ends_at(rules)
    if ended_at == purchase.grace_ends_at(rules):
        since = iso(purchase.past_due_since)
        return f"it has been past due since {since}, and its grace ended at {iso(ended_at)}"
    return f"its payment collection is paused, and the paid period ended at {iso(ended_at)}"


def _amount(value: int) -> str:
    return "unlimited" if value == UNLIMITED else str(value)
