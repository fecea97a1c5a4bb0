"""Values and audit rows in words, for the command and the inspector."""

from collections.abc import Iterator, Mapping
from typing import Any

from entitlements.core.catalog import Catalog, Plan
from entitlements.core.catalog_format import UNLIMITED


def changes(audit_row: dict[str, Any]) -> list[tuple[str, Any, Any]]:
    """Return each field that the audit row changed, as (name, before, after)."""
    payload = audit_row["payload"]
    for kind in ("grant", "override", "hold"):
        if adjustment := payload.get(kind):
            text = terms(adjustment)
            return [(kind, None, text) if adjustment["running"] else (kind, text, None)]
    if purchase := payload.get("purchase"):
        text = purchase_terms(purchase)
        text += f", spent {words(purchase['spent'])}" if any(purchase["spent"].values()) else ""
        has_it = purchase["counts"] and purchase["organization_id"]
        return [("purchase", None, text) if has_it else ("purchase", text, None)]
    if credit := payload.get("credit"):
        text = credit_terms(credit)
        return [("credit", text, None) if credit["why_not"] else ("credit", None, text)]
    before, after = payload["before"], payload["after"]
    names = sorted(after, key=lambda n: (n not in ("plan", "status"), n))
    of_row = [(name, before[name], after[name]) for name in names if before[name] != after[name]]
    answer_changes = payload.get("changes", {}).items()
    return of_row + [
        (name, each["before"], each["after"])
        for name, each in answer_changes
        if name != "unlimited"
    ]


def terms(adjustment: dict[str, Any]) -> str:
    """Describe a grant, an override or a hold in one line."""
    if name := adjustment.get("feature") or adjustment.get("limit"):
        what = f"{name} = {words(adjustment['value'])}"
    else:
        what = adjustment.get("plan", "on hold")
    return f"{what} until {adjustment['expires_at'] or 'further notice'} ({adjustment['reason']})"


def purchase_terms(purchase: dict[str, Any]) -> str:
    gives = purchase["plan"] or _units(purchase["credits"]) or "nothing"
    return f"{purchase['name']} x {purchase['quantity']}, for {gives}"


def purchase_note(purchase: dict[str, Any]) -> str:
    if purchase["why_not"]:
        return f"does not count: {purchase['why_not']}"
    if refunded := purchase["amount_refunded"]:
        return f"counts, though {refunded / max(purchase['amount'], 1):.0%} of it was refunded"
    return "counts"


def credit_terms(credit: dict[str, Any]) -> str:
    until = f" until {credit['expires_at']}" if credit["expires_at"] else ""
    given = f"given by {credit['actor']}: {credit['reason']}"
    source = f"bought as {credit['purchase']}" if credit["purchase"] else given
    return f"{credit['amount']} {credit['name']}{until} ({source})"


def credit_note(credit: dict[str, Any]) -> str:
    return str(credit["why_not"] or f"{credit['left']} left")


def catalog_table(catalog: Catalog) -> tuple[list[str], list[list[str]]]:
    """Return the column names, and a row for each plan, add-on and one-time purchase."""
    periods = {name: f" per {period}" for name, period in catalog.quotas.items()}

    def limits(plan: Plan) -> Iterator[str]:
        for name in catalog.limits:
            terms = [words(plan.limits[name])] if name in plan.limits else []
            terms += [f"{plan.per_unit[name]} x quantity"] if name in plan.per_unit else []
            if terms:
                yield f"{name} {' + '.join(terms)}{periods.get(name, '')}"

    rows = [
        [
            entry.name + (" (add-on)" if entry.section == "addons" else ""),
            words([*plan.lookup_keys, *plan.prices, *plan.products]),
            words(list(plan.features)),
            words(list(limits(plan))),
        ]
        for entry, plan in catalog.entries()
        if entry.section != "ignore"
    ]
    rows += [
        [
            f"{name} (one-time)",
            words([*each.sold_as.lookup_keys, *each.sold_as.prices, *each.sold_as.products]),
            f"those of {each.plan}" if each.plan else "none",
            f"those of {each.plan}" if each.plan else f"credits for {_units(each.credits)}",
        ]
        for name, each in catalog.one_time.items()
    ]
    return ["name", "bought with", "features", "limits"], rows


def usage_note(usage: dict[str, Any]) -> str:
    over = usage["used"] - usage["limit"]
    notes = (
        over > 0 and f"{over} over",
        usage["resets_at"] and f"resets {usage['resets_at']}",
        usage.get("credits") and f"{usage['credits']} credits left",
    )
    return ", ".join(filter(None, notes))


def words(value: Any) -> str:
    """Format a JSON value for people, such as [] as "none" and ["a", "b"] as "a, b"."""
    match value:
        case None | []:
            return "none"
        case bool():
            return str(value).lower()
        case int() if value == UNLIMITED:
            return "unlimited"
        case list():
            return ", ".join(map(words, value))
        case dict():
            return ", ".join(f"{key}={words(each)}" for key, each in value.items()) or "none"
    return str(value)


def _units(credits: Mapping[str, int]) -> str:
    return " and ".join(f"{units} {name}" for name, units in credits.items())
