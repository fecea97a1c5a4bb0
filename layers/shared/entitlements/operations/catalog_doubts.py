"""Warnings about a catalog that loads, but probably does not mean what it says."""

import re
from collections.abc import Iterator

from entitlements.core.catalog import Catalog, Plan
from entitlements.core.catalog_format import UNLIMITED
from entitlements.operations.findings import Finding

# The random part tells an id from a lookup key such as "price_monthly".
_STRIPE_ID = re.compile(r"(price|prod)_[a-z]*[A-Z0-9][A-Za-z0-9]*")
_HOME_OF_ID = {"price": ("price", "prices"), "prod": ("product", "products")}


def doubts_about(catalog: Catalog) -> Iterator[Finding]:
    """Yield all the warnings that need no database."""
    yield from _odd_values(catalog)
    yield from _odd_names(catalog)
    yield from _misplaced_ids(catalog)
    yield from _left_out(catalog)
    yield from _out_of_order(catalog)


def credits_without_usage(catalog: Catalog) -> Iterator[Finding]:
    """Report the packs of credits, for a stack that has usage off."""
    if packs := [f"one_time.{name}" for name, each in catalog.one_time.items() if each.credits]:
        yield Finding(
            "problem",
            f"Usage is off, so nothing can spend the credits of {', '.join(packs)}.",
            "Deploy with Usage=true. Credits that are bought until then are kept.",
        )


def _odd_values(catalog: Catalog) -> Iterator[Finding]:
    for entry, plan in catalog.entries():
        for key, limits in (("limits", plan.limits), ("per_unit", plan.per_unit)):
            for name, value in limits.items():
                if value < 0:
                    yield Finding(
                        "warning",
                        f"{entry}.{key}.{name} is negative ({value}), which allows nothing.",
                        'For no limit, write "unlimited" under `limits`.',
                    )


def _odd_names(catalog: Catalog) -> Iterator[Finding]:
    for entry, plan in catalog.all_entries():
        for key, names in plan._asdict().items():
            if not isinstance(names, list | dict):
                continue
            for name in names:
                has = f"{entry}.{key} has {name!r}"
                if re.search(r"[,;]", name):
                    fix = "If it is several, give each its own quotes."
                    yield Finding("warning", f"{has}, which is read as one name.", fix)
                elif not name.isprintable():
                    fix = "Type the name again."
                    yield Finding("warning", f"{has}, with a character that cannot be seen.", fix)


def _misplaced_ids(catalog: Catalog) -> Iterator[Finding]:
    for entry, plan in catalog.all_entries():
        for key in ("prices", "lookup_keys", "products"):
            for value in getattr(plan, key):
                prefix = value.partition("_")[0]
                if prefix in _HOME_OF_ID and (key != "lookup_keys" or _STRIPE_ID.fullmatch(value)):
                    kind, home = _HOME_OF_ID[prefix]
                    if key != home:
                        message = f"{entry}.{key} has {value!r}, which is a {kind}'s id."
                        yield Finding("warning", message, f"Move it to `{home}`.")


def _left_out(catalog: Catalog) -> Iterator[Finding]:
    for limit in catalog.limits:
        without = [
            name
            for name, plan in catalog.plans.items()
            if limit not in plan.limits and limit not in plan.per_unit
        ]
        if 0 < len(without) < len(catalog.plans):
            yield Finding(
                "warning",
                f"The limit {limit!r} is left out of: {', '.join(without)}.",
                'Their answers lack it. Give each a number, 0 or "unlimited".',
            )


def _out_of_order(catalog: Catalog) -> Iterator[Finding]:
    plans = list(catalog.plans.items())
    for rank, (name, plan) in enumerate(plans):
        for lower_name, lower in plans[:rank]:
            if _gives_all_of(lower, plan) and not _gives_all_of(plan, lower):
                yield Finding(
                    "warning",
                    f"plans.{name} ranks above plans.{lower_name}, but gives less.",
                    "List plans from lowest to highest. A plan inherits nothing from the others.",
                )
                break


def _gives_all_of(plan: Plan, other: Plan) -> bool:
    """Whether `plan` gives at least what `other` gives, at every quantity."""

    def is_enough(limit: str) -> bool:
        base, other_base = plan.limits.get(limit, 0), other.limits.get(limit, 0)
        step, other_step = plan.per_unit.get(limit, 0), other.per_unit.get(limit, 0)
        return base == UNLIMITED or (step >= other_step and base + step >= other_base + other_step)

    limits = (*other.limits, *other.per_unit)
    return set(plan.features) >= set(other.features) and all(map(is_enough, limits))
