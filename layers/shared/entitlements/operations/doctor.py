"""Checks the set-up against Stripe and the database, and says how to fix what is wrong."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from botocore.exceptions import BotoCoreError, ClientError

from entitlements import __version__
from entitlements.billing.remote import Billing
from entitlements.errors import EntitlementsError, StripeRefusedKey
from entitlements.operations.catalog_check import check_catalog
from entitlements.operations.endpoint_check import check_endpoint
from entitlements.operations.event_bus import bus_exists
from entitlements.operations.findings import Finding
from entitlements.operations.owners_check import check_owners
from entitlements.operations.plans_check import check_plans
from entitlements.operations.purchases_check import check_one_time
from entitlements.operations.sale_check import check_billing, check_changes
from entitlements.storage import (
    failures,
    migrations,
    organizations,
    payments,
    reconcile_run,
    subscriptions,
)
from entitlements.stripe_runtime import StripeRuntime

SWEEP_SHOULD_HAVE_RUN_SECONDS = 180
RECONCILE_SHOULD_HAVE_RUN_SECONDS = 2 * 86_400


def doctor(runtime: StripeRuntime) -> dict[str, Any]:
    findings = []
    checks = _CHECKS | (_BILLING_CHECKS if Billing(runtime).is_on else {})
    with suppress(EntitlementsError):  # the checks that need the catalog say what is wrong with it
        checks |= _ONE_TIME_CHECKS if runtime.catalog.one_time else {}
    for name, (check, all_well) in checks.items():
        try:
            found = list(check(runtime)) or [Finding("ok", all_well)]
        except Exception as error:  # the other checks may still work
            if not isinstance(error, EntitlementsError):
                runtime.report(error, check=name)
            why = str(EntitlementsError.around(error))
            found = [Finding("problem", "It could not be checked.", why)]
        findings += [{"check": name, **finding._asdict()} for finding in found]
    is_healthy = all(each["status"] != "problem" for each in findings)
    return {"healthy": is_healthy, "findings": findings, "version": __version__}


def _schema(runtime: StripeRuntime) -> Iterator[Finding]:
    fix = "Run `entitlements migrate`."
    if pending := migrations.pending(runtime.db):
        yield Finding("problem", f"Not applied: {', '.join(m.name for m in pending)}.", fix)
        return
    stored, catalog = migrations.stored_plans(runtime.db), runtime.catalog
    unknown = {name for name in stored if not catalog.has_plan(name)}
    if differing := unknown | (catalog.plans.keys() - stored):
        names = ", ".join(sorted(differing))
        yield Finding("problem", f"Plans in only one of catalog and database: {names}.", fix)


def _rights(runtime: StripeRuntime) -> Iterator[Finding]:
    if roles := migrations.other_writers(runtime.db):
        yield Finding(
            "warning",
            f"These roles may delete entitlements or audit rows: {', '.join(roles)}.",
            "Revoke their rights on our tables, unless you meant to give them.",
        )


def _bus(runtime: StripeRuntime) -> Iterator[Finding]:
    bus = runtime.settings.event_bus
    try:
        if bus and not bus_exists(bus):
            yield Finding(
                "problem",
                f"There is no event bus {bus!r} in this account and region.",
                "Create it, or deploy with the right EventBusName. No change event is lost.",
            )
    except (BotoCoreError, ClientError) as error:
        yield Finding("problem", f"The event bus {bus!r} could not be checked.", str(error))


def _key(runtime: StripeRuntime) -> Iterator[Finding]:
    try:
        runtime.stripe.first("/v1/subscriptions")
    except StripeRefusedKey as error:
        yield Finding("problem", "The API key cannot read subscriptions.", str(error))


def _failures(runtime: StripeRuntime) -> Iterator[Finding]:
    count, age = failures.backlog(runtime.db)
    if count:
        yield Finding(
            "problem",
            f"Failed events: {count}, the oldest for {age // 60} min.",
            "See `entitlements failures`, fix the cause, then run `entitlements replay`.",
        )


def _ties(runtime: StripeRuntime) -> Iterator[Finding]:
    count, age = subscriptions.unconfirmed_backlog(runtime.db)
    if count:
        yield Finding(
            "problem" if age > SWEEP_SHOULD_HAVE_RUN_SECONDS else "warning",
            f"Unconfirmed subscriptions: {count}, the oldest for {age} s.",
            "The sweep should clear them within a minute. `entitlements sweep` says why not.",
        )


def _reconcile(runtime: StripeRuntime) -> Iterator[Finding]:
    age = reconcile_run.age(runtime.db)
    if age >= RECONCILE_SHOULD_HAVE_RUN_SECONDS:
        yield Finding(
            "problem",
            f"No reconcile has finished for {age // 86_400} days.",
            "Run `entitlements reconcile`. If that works, check the nightly schedule.",
        )


def _payments(runtime: StripeRuntime) -> Iterator[Finding]:
    for each in payments.listing(runtime.db):
        yield Finding(
            "problem",
            f"The first payment of {each['organization_id']!r} for {each['subscription_id']} "
            "failed, and the subscription has not ended.",
            "Cancel it in Stripe, or collect the payment and run "
            f"`entitlements dismiss {each['event_id']}`.",
        )


def _paying_twice(runtime: StripeRuntime) -> Iterator[Finding]:
    for each in organizations.paying_twice(runtime.db):
        yield Finding(
            "warning",
            f"{each['organization_id']!r} pays for several plans: {', '.join(each['plans'])}.",
            "Only the highest applies. Cancel and refund the others in Stripe.",
        )


# Each check's name, its function, and what to say when it finds nothing.
_Checks = dict[str, tuple[Callable[[StripeRuntime], Iterator[Finding]], str]]
_BILLING_CHECKS: _Checks = {
    "billing": (check_billing, "The billing key, the prices and the portal can sell the catalog."),
    "changes": (check_changes, "The billing key can change and cancel subscriptions."),
}
_ONE_TIME_CHECKS: _Checks = {
    "one_time": (check_one_time, "The API key can follow one-time payments, and each has its use."),
}
_CHECKS: _Checks = {
    "migrations": (_schema, "The database is up to date."),
    "rights": (_rights, "Only the owner may delete entitlements or audit rows."),
    "plans": (check_plans, "The plans and their limits look complete."),
    "key": (_key, "The API key can read subscriptions."),
    "catalog": (check_catalog, "The catalog and Stripe's prices agree."),
    "endpoint": (
        check_endpoint,
        "The endpoint is enabled, in the right mode, with every event type.",
    ),
    "failures": (_failures, "No event is failing."),
    "ties": (_ties, "No subscription is unconfirmed."),
    "reconcile": (_reconcile, "No reconcile is overdue."),
    "bus": (_bus, "Change events are off, or their bus exists."),
    "purchases": (_paying_twice, "No organization pays for two plans."),
    "owners": (check_owners, "Every customer who pays for a plan or add-on has an organization."),
    "payments": (_payments, "No running subscription has a failed first payment."),
}
