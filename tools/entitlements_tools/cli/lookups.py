"""Commands that read from a stack and change nothing."""

from typing import Annotated

import typer

from entitlements.core.access import Status
from entitlements_tools.cli import views
from entitlements_tools.cli.output import escaped, exit_if_attention_needed, say, show_json
from entitlements_tools.cli.target import AsJson, Organization, Target, on_a_stack
from entitlements_tools.wording import words

ORGANIZATIONS_PER_CALL = 500  # keeps an answer under Lambda's 6 MB, even with a large catalog
_COLUMNS = ("organization_id", "effective_plan", "plan", "status", "stripe_customer_id")
_LINE_FORMAT = "{:<36}  {:<14}  {:<14}  {:<10}  {}"


@on_a_stack
def list_organizations(
    target: Target,
    plan: Annotated[str | None, typer.Option(help="Only those whose row has this plan.")] = None,
    status: Annotated[Status | None, typer.Option(help="Only those with this status.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the organizations."""
    pages = target.pages("list", plan=plan, status=status, limit=ORGANIZATIONS_PER_CALL)
    if as_json:
        return show_json({"organizations": [each for p in pages for each in p["organizations"]]})
    say(_LINE_FORMAT.format(*_COLUMNS), "dim")
    count = 0
    # Print each page as it arrives, in plain lines, because laying out a large table is slow.
    for page in pages:
        lines = (
            _LINE_FORMAT.format(*(words(each[n]) for n in _COLUMNS))
            for each in page["organizations"]
        )
        print("".join(f"{escaped(line).plain}\n" for line in lines), end="")
        count += len(page["organizations"])
    return say(f"Organizations: {count:,}.")


@on_a_stack
def show(target: Target, organization_id: Organization, as_json: AsJson = False) -> None:
    """Print an organization's row, as other services read it."""
    row = target.call("read", organization_id=organization_id)
    (show_json if as_json else views.show_fields)(row)


@on_a_stack
def explain(
    target: Target,
    organization_id: Annotated[
        str, typer.Argument(metavar="ORG", help="The organization's id, or its Stripe customer's.")
    ],
    as_json: AsJson = False,
) -> None:
    """Say why an organization has its plan, and where each feature and limit comes from."""
    facts = target.admin("explain", organization_id=organization_id)
    if as_json:
        return show_json(facts)
    say(facts["summary"], "bold")
    say("")
    views.show_fields(facts["entitlement"] | {"stripe_customer_id": facts["stripe_customer_id"]})
    views.show_sources(facts.get("sources", {}))
    views.show_usage("Usage", {facts["entitlement"]["organization_id"]: facts.get("usage", {})})
    columns = ("id", "stripe_status", "plan", "addons", "unconfirmed", "won", "reason")
    views.show_records("Subscriptions", facts["subscriptions"], *columns)
    for each in facts["subscriptions"]:
        if each.get("why_not"):
            say(f"{each['id']} does not count: {each['why_not']}", "dim")
    views.show_purchases(facts.get("purchases", []), facts.get("credits", []))
    views.show_adjustments([*facts["grants"], *facts.get("overrides", []), *facts.get("holds", [])])
    views.show_failures(facts["failed_events"])
    return views.show_audit(facts["audit"])


@on_a_stack
def usage(
    target: Target,
    organization_id: Annotated[
        str | None, typer.Argument(metavar="[ORG]", help="Without it, all that are over a limit.")
    ] = None,
    history: Annotated[
        bool, typer.Option("--history", help="Also show each period of its quotas.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show what is used of each limit."""
    if history and organization_id is None:
        raise typer.BadParameter("needs an organization", param_hint="--history")
    if organization_id is not None:
        answer = target.admin("usage", organization_id=organization_id, history=history or None)
        title, reports = "Usage", {organization_id: answer["usage"]}
    else:
        title, reports = "Over a limit", {}
        for page in target.pages("usage"):
            reports |= page["over_limit"]
        answer = {"over_limit": reports}
    if as_json:
        show_json(answer)
    elif reports:
        views.show_usage(title, reports)
        columns = ("name", "ends_at", "used", "from_credits")
        views.show_records("Periods, newest first", answer.get("periods", []), *columns)
    else:
        say("No organization is over a limit.")


@on_a_stack
def failures(target: Target, as_json: AsJson = False) -> None:
    """List the events that are failing. Exits with 3 if there are any."""
    answer = target.admin("failures")
    if as_json:
        show_json(answer)
    else:
        say(f"Failed events: {answer['count']}.")
        views.show_failures(answer["failed_events"])
    exit_if_attention_needed(answer["count"])


@on_a_stack
def doctor(target: Target, as_json: AsJson = False) -> None:
    """Check the set-up against Stripe, and say how to fix it. Exits with 3 on a problem."""
    run_doctor(target, as_json=as_json)


def run_doctor(target: Target, *, as_json: bool) -> None:
    answer = target.admin("doctor")
    if as_json:
        show_json(answer)
    else:
        # Version 0.1.0 did not report its version.
        say(f"The stack has version {answer.get('version', '0.1.0')}.")
        styles = {"ok": "green", "warning": "yellow", "problem": "red"}
        for each in answer["findings"]:
            say(
                f"{each['status']:<8} {each['check']:<11} {each['message']}", styles[each["status"]]
            )
            if each["fix"]:
                say(f"{'':<20} {each['fix']}")
    exit_if_attention_needed(not answer["healthy"])
