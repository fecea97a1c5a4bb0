"""Commands that add and remove organizations."""

import sys
from typing import Annotated, Any

import typer

from entitlements.core.renewal import CANCEL_ADVICE, renewal_in_words
from entitlements.errors import EntitlementNotFound, EntitlementsError
from entitlements_tools.cli import views
from entitlements_tools.cli.output import say_on_stderr, show_json
from entitlements_tools.cli.target import AsJson, Organization, Target, on_a_stack

Replace = Annotated[bool, typer.Option("--replace", help="Allow changing a linked customer.")]


@on_a_stack
def register(
    target: Target,
    organization_id: Organization,
    customer_id: Annotated[str | None, typer.Argument(metavar="[CUSTOMER]", help="cus_...")] = None,
    replace: Replace = False,
    as_json: AsJson = False,
) -> None:
    """Create an organization, link its Stripe customer, or both."""
    _confirm_suspicious_id(organization_id)
    row = target.call(
        "register", organization_id=organization_id, stripe_customer_id=customer_id, replace=replace
    )
    (show_json if as_json else views.show_fields)(row)


@on_a_stack
def remove(
    target: Target,
    organization_id: Organization,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    forget_subscriptions: Annotated[
        bool,
        typer.Option(
            "--forget-subscriptions", help="Also delete its customer's stored subscriptions."
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Delete an organization's row, adjustments and failed events. Audit rows stay."""
    if not yes:
        _ask_before_removing(target, organization_id)
    answer = target.admin(
        "remove", organization_id=organization_id, forget_subscriptions=forget_subscriptions or None
    )
    if as_json:
        show_json(answer)
    else:
        views.show_fields({"removed": answer["removed"]})
    running = answer.get("running_subscriptions", [])  # earlier releases lack this field
    _warn_of_subscriptions(running, organization_id)
    if any(each["renews"] for each in running):
        say_on_stderr(
            f"Removing it cancelled nothing, so cancel in Stripe. {CANCEL_ADVICE}", "yellow"
        )
        if forget_subscriptions:
            say_on_stderr("`doctor` cannot list a forgotten subscription until it is stored again.")


def _ask_before_removing(target: Target, organization_id: str) -> None:
    try:
        stored = target.admin("explain", organization_id=organization_id)["subscriptions"]
    except EntitlementNotFound:
        raise
    except EntitlementsError as error:  # a failure of `explain` must not prevent the removal
        say_on_stderr(f"Warning: could not check whether it is still paying. {error}", "yellow")
        stored = []
    running = [
        {"cancel_at": None, "renews": True} | each  # earlier releases lack both fields
        for each in stored
        if each["stripe_status"] not in ("canceled", "incomplete_expired")
    ]
    _warn_of_subscriptions(running, organization_id)
    if any(each["renews"] for each in running):
        say_on_stderr(
            "Cancel in Stripe, or call billing's `cancel(org, now=True)` first.", "yellow"
        )
    ids = ", ".join(each["id"] for each in running)
    effect = f"This does not cancel {ids} in Stripe." if ids else "This cancels nothing in Stripe."
    typer.confirm(f"Remove {organization_id!r} and its data? {effect}", abort=True, err=True)


def _warn_of_subscriptions(running: list[dict[str, Any]], organization_id: str) -> None:
    for each in running:
        state = f"{each['id']} {renewal_in_words(each)}"
        if each["renews"]:
            say_on_stderr(f"Warning: {organization_id!r} is still paying: {state}.", "yellow")
        else:
            say_on_stderr(f"Subscription {state}, so it will not renew.")


def _confirm_suspicious_id(organization_id: str) -> None:
    """Warn of an id that has spaces around it or starts with cus_, and confirm on a terminal.

    Such an id is valid, but it is almost always a mistake.
    """
    if organization_id != organization_id.strip():
        reason = f"has spaces around it, so it is not {organization_id.strip()!r}"
    elif organization_id.startswith("cus_"):
        reason = "looks like a Stripe customer. The order is `register ORG CUSTOMER`"
    else:
        return
    say_on_stderr(f"Warning: the organization's id {organization_id!r} {reason}.", "yellow")
    if sys.stdin.isatty():
        typer.confirm("Register it all the same?", abort=True, err=True)
