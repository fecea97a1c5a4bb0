"""Values and audit rows in words, for the command and the inspector."""

from collections.abc import Iterator
from typing import Any

from entitlements.core.catalog import Catalog, Plan
from entitlements.core.catalog_format import UNLIMITED


def changes(audit_row: dict[str, Any]) -> list[tuple[str, Any, Any]]:
    """Each field that differs, with its value before and after."""
    payload = audit_row["payload"]
    for kind in ("grant", "override", "hold"):
        if adjustment := payload.get(kind):
            text = terms(adjustment)
            return [(kind, None, text) if adjustment["running"] else (kind, text, None)]
    before, after = payload["before"], payload["after"]
    names = sorted(after, key=lambda n: (n not in ("plan", "status"), n))
    of_row = [(name, before[name], after[name]) for name in names if before[name] != after[name]]
    beside = payload.get("changes", {}).items()
    return of_row + [
        (name, each["before"], each["after"]) for name, each in beside if name != "unlimited"
    ]


def terms(adjustment: dict[str, Any]) -> str:
    """A grant, an override or a hold in one line."""
    if name := adjustment.get("feature") or adjustment.get("limit"):
        what = f"{name} = {words(adjustment['value'])}"
    else:
        what = adjustment.get("plan", "on hold")
    return f"{what} until {adjustment['expires_at'] or 'further notice'} ({adjustment['reason']})"


def catalog_table(catalog: Catalog) -> tuple[list[str], list[list[str]]]:
    """The column names, and a row for each plan and add-on."""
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
    return ["name", "bought with", "features", "limits"], rows


def usage_note(usage: dict[str, Any]) -> str:
    over = usage["used"] - usage["limit"]
    notes = (over > 0 and f"{over} over", usage["resets_at"] and f"resets {usage['resets_at']}")
    return ", ".join(filter(None, notes))


def words(value: Any) -> str:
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
