"""Commands for grants, overrides, holds and credits."""

import getpass
import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

import typer

from entitlements_tools.cli import views
from entitlements_tools.cli.output import say, show_json
from entitlements_tools.cli.target import AsJson, Organization, Target, on_a_stack
from entitlements_tools.wording import terms

Actor = Annotated[str | None, typer.Option(help="For the audit log; your login name by default.")]
Reason = Annotated[str, typer.Option(help="For the audit log.")]
OptionalReason = Annotated[str | None, typer.Option(help="For the audit log.")]
Expires = Annotated[
    str | None, typer.Option(help="30d, 2027-01-31, or an ISO time. UTC unless it has an offset.")
]
Feature = Annotated[str | None, typer.Option(metavar="NAME", help="A feature of the catalog.")]
Limit = Annotated[str | None, typer.Option(metavar="NAME", help="A limit of the catalog.")]


@on_a_stack
def grant(
    target: Target,
    organization_id: Organization,
    plan: str,
    reason: Reason,
    expires: Expires = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """Give an organization a plan, whatever Stripe says."""
    answer = _adjust(target, "grant", organization_id, reason, actor, expires, plan=plan)
    _show_adjustment(answer, "grant", as_json)


@on_a_stack
def revoke(
    target: Target,
    organization_id: Organization,
    plan: Annotated[str | None, typer.Argument(help="All its grants, if left out.")] = None,
    reason: OptionalReason = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """End a grant."""
    answer = _adjust(target, "revoke", organization_id, reason, actor, plan=plan)
    _show_ended(answer, "Grants", "revoked", as_json)


@on_a_stack
def override(
    target: Target,
    organization_id: Organization,
    value: Annotated[
        str, typer.Argument(help="true or false for a feature; a number or unlimited for a limit.")
    ],
    reason: Reason,
    feature: Feature = None,
    limit: Limit = None,
    expires: Expires = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """Replace one feature or limit of an organization, as in `--limit seats 50`."""
    subject = _feature_or_limit(feature, limit) | {"value": _parse_value(value)}
    answer = _adjust(target, "override", organization_id, reason, actor, expires, **subject)
    _show_adjustment(answer, "override", as_json)


@on_a_stack
def clear_override(
    target: Target,
    organization_id: Organization,
    feature: Feature = None,
    limit: Limit = None,
    reason: OptionalReason = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """End an override."""
    subject = _feature_or_limit(feature, limit)
    answer = _adjust(target, "clear_override", organization_id, reason, actor, **subject)
    _show_ended(answer, "Overrides", "cleared", as_json)


@on_a_stack
def hold(
    target: Target,
    organization_id: Organization,
    reason: Reason,
    expires: Expires = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """Give an organization only the free plan, whatever Stripe, grants and overrides say."""
    _show_adjustment(
        _adjust(target, "hold", organization_id, reason, actor, expires), "hold", as_json
    )


@on_a_stack
def unhold(
    target: Target,
    organization_id: Organization,
    reason: OptionalReason = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """Lift a hold."""
    _show_ended(
        _adjust(target, "unhold", organization_id, reason, actor), "Holds", "lifted", as_json
    )


@on_a_stack
def credit(
    target: Target,
    organization_id: Organization,
    name: Annotated[str, typer.Argument(help="A quota of the catalog.")],
    amount: int,
    reason: Reason,
    expires: Expires = None,
    key: Annotated[
        str | None, typer.Option(help="Idempotency key: a repeat with it gives no more credits.")
    ] = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """Give an organization units of a quota, which it spends once its allowance is used up."""
    what = {"name": name, "amount": amount, "key": key}
    answer = _adjust(target, "credit", organization_id, reason, actor, expires, **what)
    _show_adjustment(answer, "credit", as_json)


@on_a_stack
def revoke_credit(
    target: Target,
    organization_id: Organization,
    id: Annotated[str, typer.Argument(help="The id of a given or bought credit, from `explain`.")],
    reason: OptionalReason = None,
    actor: Actor = None,
    as_json: AsJson = False,
) -> None:
    """End what is left of a credit. This refunds no money."""
    answer = _adjust(target, "revoke_credit", organization_id, reason, actor, id=id)
    _show_adjustment(answer, "credit", as_json)


def _adjust(
    target: Target,
    action: str,
    organization_id: str,
    reason: str | None,
    actor: str | None,
    expires: str | None = None,
    **more: Any,
) -> Any:
    """Send an admin action with the fields that all adjustments share, and return its answer."""
    return target.admin(
        action,
        organization_id=organization_id,
        reason=reason,
        actor=actor or getpass.getuser(),
        expires_at=None if expires is None else _parse_expiry(expires).isoformat(),
        **more,
    )


def _show_adjustment(answer: dict[str, Any], key: str, as_json: bool) -> None:
    if as_json:
        show_json(answer)
    else:
        views.show_fields(answer[key])


def _show_ended(answer: dict[str, Any], what: str, key: str, as_json: bool) -> None:
    if as_json:
        show_json(answer)
    else:
        say(f"{what} {key}: {len(answer[key])}.")
        for each in answer[key]:
            say(f"  {terms(each)}", "dim")


def _feature_or_limit(feature: str | None, limit: str | None) -> dict[str, Any]:
    if (feature is None) == (limit is None):
        raise typer.BadParameter("give either --feature or --limit")
    return {"feature": feature, "limit": limit}


def _parse_value(text: str) -> bool | int | str:
    """Parse a number, true or false. Pass any other text on, for the service to validate."""
    if re.fullmatch(r"[0-9]{1,20}", text):
        return int(text)
    return {"true": True, "false": False}.get(text.lower(), text.lower())


def _parse_expiry(text: str) -> datetime:
    if days := re.fullmatch(r"(\d{1,5})d", text):
        return datetime.now(UTC) + timedelta(days=int(days[1]))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(
            "should be like 30d or 2027-01-31", param_hint="--expires"
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
