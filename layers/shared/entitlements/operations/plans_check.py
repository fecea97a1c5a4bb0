"""The doctor's warnings about a catalog that loads, but probably does not mean what it says."""

from collections.abc import Iterator

from entitlements.core.catalog import FREE, Catalog
from entitlements.operations.findings import Finding
from entitlements.runtime import Runtime
from entitlements.storage import migrations, subscriptions


def check_plans(runtime: Runtime) -> Iterator[Finding]:
    catalog = runtime.catalog
    yield from doubts_about(catalog)
    for name in subscriptions.addons_in_use(runtime.db):
        if catalog.current_name(name) not in catalog.addons:
            yield Finding(
                "warning",
                f"The add-on {name!r} is paid for, but has left the catalog and gives nothing.",
                "Put it back, or name it in the `renamed_from` of the add-on that replaces it.",
            )
    unsold = [
        stored
        for name, plan in catalog.plans.items()
        if name != FREE and not (plan.prices or plan.lookup_keys or plan.products)
        for stored in (name, *plan.renamed_from)
    ]
    for name in migrations.subscribed_plans(runtime.db, unsold):
        yield Finding(
            "warning",
            f"plans.{catalog.current_name(name)} has subscribers but no prices.",
            "Give it its prices. To rename a plan, use `renamed_from` and remove the old one.",
        )


def doubts_about(catalog: Catalog) -> Iterator[Finding]:
    """The warnings that need no database."""
    yield from _odd_values(catalog)
    yield from _left_out(catalog)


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
        for price in plan.prices:
            if price.startswith("prod_"):
                message = f"{entry}.prices has {price!r}, which is a product's id."
                yield Finding("warning", message, "Move it to `products`.")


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
