"""Commands for complimentary access."""

import getpass
import re
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from entitlements_tools.cli import views
from entitlements_tools.cli.output import say, show_json
from entitlements_tools.cli.target import AsJson, Organization, Target, on_a_stack

Actor = Annotated[str | None, typer.Option(help="For the audit log; your login name by default.")]


@on_a_stack
def grant(
    target: Target,
    organization_id: Organization,
    plan: str,
    reason: Annotated[str, typer.Option(help="For the audit log.")],
    expires: Annotated[
        str | None, typer.Option(help="30d, 2027-01-31, or an ISO time. UTC unless it says.")
    ] = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """Give an organization a plan, whatever Stripe says."""
    answer = target.admin(
        "grant",
        organization_id=organization_id,
        plan=plan,
        expires_at=None if expires is None else _moment(expires).isoformat(),
        reason=reason,
        actor=actor or getpass.getuser(),
    )
    if as_json:
        show_json(answer)
    else:
        views.show_row(answer["grant"])


@on_a_stack
def revoke(
    target: Target,
    organization_id: Organization,
    plan: Annotated[str | None, typer.Argument(help="All its grants, if left out.")] = None,
    reason: Annotated[str | None, typer.Option(help="For the audit log.")] = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """End a grant."""
    answer = target.admin(
        "revoke",
        organization_id=organization_id,
        plan=plan,
        reason=reason,
        actor=actor or getpass.getuser(),
    )
    if as_json:
        show_json(answer)
    else:
        say(f"Grants revoked: {len(answer['revoked'])}.")
        views.show_grants("Revoked", answer["revoked"])


def _moment(text: str) -> datetime:
    if days := re.fullmatch(r"(\d{1,5})d", text):
        return datetime.now(UTC) + timedelta(days=int(days[1]))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(
            "should be like 30d or 2027-01-31", param_hint="--expires"
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
