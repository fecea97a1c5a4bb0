"""Checks the set-up against Stripe and the database, and says how to mend what is wrong."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from entitlements.errors import EntitlementsError
from entitlements.handlers import HANDLERS
from entitlements.storage import failures, migrations, subscriptions
from entitlements.stripe_runtime import StripeRuntime

SWEEP_SHOULD_HAVE_RUN_SECONDS = 180


class Finding(NamedTuple):
    status: Literal["ok", "warning", "problem"]
    message: str
    fix: str | None = None


def doctor(runtime: StripeRuntime) -> dict[str, Any]:
    findings = []
    for name, (check, all_well) in _CHECKS.items():
        try:
            found = list(check(runtime)) or [Finding("ok", all_well)]
        except EntitlementsError as error:  # the other checks may still work
            found = [Finding("problem", "It could not be checked.", str(error))]
        findings += [{"check": name, **finding._asdict()} for finding in found]
    return {"healthy": all(each["status"] != "problem" for each in findings), "findings": findings}


def _schema(runtime: StripeRuntime) -> Iterator[Finding]:
    fix = "Run `entitlements migrate`."
    if pending := migrations.pending(runtime.db):
        yield Finding("problem", f"Not applied: {', '.join(m.name for m in pending)}.", fix)
    elif differing := migrations.stored_plans(runtime.db) ^ runtime.catalog.plans.keys():
        names = ", ".join(sorted(differing))
        yield Finding("problem", f"Plans in only one of catalog and database: {names}.", fix)


def _catalog(runtime: StripeRuntime) -> Iterator[Finding]:
    catalog = runtime.catalog
    fields = {"prices": "id", "lookup_keys": "lookup_key", "products": "product"}
    missing = {
        (fields[key], value): f"plans.{name}.{key}"
        for name, plan in catalog.plans.items()
        for key in fields
        for value in getattr(plan, key)
    }
    planless = []
    for active in (True, False):  # customers stay on archived prices
        for price in runtime.stripe.every("/v1/prices", active=active, type="recurring"):
            for field in fields.values():
                missing.pop((field, price.get(field)), None)
            if active and not catalog.plan_for(price["id"], price["lookup_key"], price["product"]):
                planless.append(price["lookup_key"] or price["id"])
    for (_, value), place in missing.items():
        yield Finding(
            "problem",
            f"{place} has {value!r}, which none of Stripe's recurring prices has.",
            "Correct it or take it out in the catalog, or create that price in Stripe.",
        )
    if planless:
        yield Finding(
            "warning",
            f"Active prices in no plan ({len(planless)}): {', '.join(planless[:10])}.",
            "Add them to the catalog, unless they are add-ons or another product's.",
        )


def _endpoint(runtime: StripeRuntime) -> Iterator[Finding]:
    url = runtime.settings.get("WEBHOOK_URL") or "/webhooks/stripe"
    ours = [e for e in runtime.stripe.every("/v1/webhook_endpoints") if e["url"].endswith(url)]
    if not ours:
        yield Finding(
            "problem",
            f"Stripe has no endpoint for {url} in the API key's account and mode.",
            "Add a webhook destination with snapshot payloads, or store the right account's key.",
        )
        return
    enabled = [endpoint for endpoint in ours if endpoint["status"] == "enabled"]
    if not enabled:
        fix = "Enable it in Stripe, then run `entitlements reconcile`."
        yield Finding("problem", "The endpoint is disabled.", fix)
    selected = {kind for endpoint in enabled or ours for kind in endpoint["enabled_events"]}
    if "*" not in selected and (unsent := sorted(HANDLERS.keys() - selected)):
        fix = "Select them in Stripe, then run `entitlements reconcile`."
        yield Finding("problem", f"The endpoint does not send {', '.join(unsent)}.", fix)
    if runtime.settings.livemode not in (None, livemode := ours[0]["livemode"]):
        yield Finding(
            "problem",
            f"The endpoint is in {'live' if livemode else 'test'} mode, so its events are ignored.",
            f"Deploy with StripeLivemode={str(livemode).lower()}, or use the other mode's secrets.",
        )


def _failures(runtime: StripeRuntime) -> Iterator[Finding]:
    count, age = failures.backlog(runtime.db)
    if count:
        yield Finding(
            "problem",
            f"Failed events: {count}, the oldest for {age // 60} min.",
            "See `entitlements failures`, mend the cause, then run `entitlements replay`.",
        )


def _ties(runtime: StripeRuntime) -> Iterator[Finding]:
    count, age = subscriptions.unconfirmed_backlog(runtime.db)
    if count:
        yield Finding(
            "problem" if age > SWEEP_SHOULD_HAVE_RUN_SECONDS else "warning",
            f"Unconfirmed subscriptions: {count}, the oldest for {age} s.",
            "The sweep should clear them within a minute. `entitlements sweep` says why not.",
        )


_CHECKS: dict[str, tuple[Callable[[StripeRuntime], Iterator[Finding]], str]] = {
    "migrations": (_schema, "The database is up to date."),
    "catalog": (_catalog, "The catalog and Stripe's prices agree."),
    "endpoint": (_endpoint, "The endpoint is enabled, in the right mode, with every event type."),
    "failures": (_failures, "No event is failing."),
    "ties": (_ties, "No subscription is unconfirmed."),
}
