"""Commands that only look."""

from entitlements_tools.cli import views
from entitlements_tools.cli.output import say, show_json
from entitlements_tools.cli.target import AsJson, Organization, Target, on_a_stack


@on_a_stack
def show(target: Target, organization_id: Organization, as_json: AsJson = False) -> None:
    """Print an organization's row, as other services read it."""
    row = target.call("read", organization_id=organization_id)
    (show_json if as_json else views.show_row)(row)


@on_a_stack
def explain(target: Target, organization_id: Organization, as_json: AsJson = False) -> None:
    """Say why an organization is on its plan."""
    facts = target.admin("explain", organization_id=organization_id)
    if as_json:
        return show_json(facts)
    say(facts["summary"], "bold")
    say("")
    views.show_row(facts["entitlement"] | {"stripe_customer_id": facts["stripe_customer_id"]})
    columns = ("id", "stripe_status", "plan", "unconfirmed", "won", "reason")
    views.show_records("Subscriptions", facts["subscriptions"], *columns)
    views.show_grants("Grants", facts["grants"])
    views.show_failures(facts["failed_events"])
    return views.show_audit(facts["audit"])
