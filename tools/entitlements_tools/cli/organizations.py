"""Commands that add and remove organizations."""

import sys
from typing import Annotated

import typer

from entitlements_tools.cli import views
from entitlements_tools.cli.output import note, show_json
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
    _question_odd_id(organization_id)
    row = target.call(
        "register", organization_id=organization_id, stripe_customer_id=customer_id, replace=replace
    )
    (show_json if as_json else views.show_row)(row)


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
        typer.confirm(
            f"Remove {organization_id!r} and its data? This cancels nothing in Stripe.",
            abort=True,
            err=True,
        )
    answer = target.admin(
        "remove", organization_id=organization_id, forget_subscriptions=forget_subscriptions or None
    )
    (show_json if as_json else views.show_row)(answer)


def _question_odd_id(organization_id: str) -> None:
    """Both are valid ids, but they are almost always slips. Only a terminal is asked."""
    if organization_id != organization_id.strip():
        doubt = f"has spaces around it, so it is not {organization_id.strip()!r}"
    elif organization_id.startswith("cus_"):
        doubt = "looks like a Stripe customer. The order is `register ORG CUSTOMER`"
    else:
        return
    note(f"Warning: the organization's id {organization_id!r} {doubt}.", "yellow")
    if sys.stdin.isatty():
        typer.confirm("Register it all the same?", abort=True, err=True)
