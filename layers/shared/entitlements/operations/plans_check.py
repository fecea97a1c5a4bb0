"""The doctor's warnings about the catalog, and about what is stored under its names."""

from collections.abc import Iterator

from entitlements.core.catalog import FREE
from entitlements.operations.catalog_doubts import doubts_about
from entitlements.operations.findings import Finding
from entitlements.runtime import Runtime
from entitlements.storage import migrations, subscriptions

# The imported names among these were defined here in version 0.1.0, and are public.
__all__ = ["check_plans", "doubts_about"]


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
        if name != FREE and not plan.has_prices
        for stored in (name, *plan.renamed_from)
    ]
    for name in migrations.subscribed_plans(runtime.db, unsold):
        yield Finding(
            "warning",
            f"plans.{catalog.current_name(name)} has subscribers but no prices.",
            "Give it its prices. To rename a plan, use `renamed_from` and remove the old one.",
        )
