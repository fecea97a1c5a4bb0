"""What a deploy costs, and what it would destroy. Both follow from the parameters alone."""

import re
from collections.abc import Iterator

from entitlements_tools.deploy.parameters import Values

# Estimates in US dollars a month, for us-east-1 at low traffic. docs/deploying.md explains them.
MONTHLY_COST = {"small": 57, "dev": 80, "prod": 160}
COST_WITH_EXISTING_DATABASE, NAT_GATEWAY_COST = 7, 37
OPTIONAL_PARTS = ("Billing", "Usage", "Api")

_SWITCHED_OFF = {
    "Billing": "Billing is switched off, and its stored Stripe key is deleted.",
    "Usage": "Usage is switched off, so every claim and consume fails. The counts stay.",
    "Api": "The HTTP API's URL is deleted. Switching it on again gives another one.",
    "SqlReader": "The read-only SQL login and its password are deleted.",
}
# Changing any of these can select another database. That includes the suffix, which chooses the
# project on Supabase's shared pooler.
_WHICH_DATABASE = (
    "DatabaseHost",
    "DatabasePort",
    "DatabaseName",
    "DatabaseSchema",
    "DatabaseUserSuffix",
)
_STARTS_EMPTY = "No data is copied, so every customer loses access until you restore or import it."


def monthly_cost(values: Values) -> int:
    parts = sum(values[name] == "true" for name in OPTIONAL_PARTS)
    if values["DatabaseHost"]:
        return COST_WITH_EXISTING_DATABASE + parts
    saved_gateways = (2 if values["Size"] == "prod" else 1) if values["VpcId"] else 0
    return MONTHLY_COST[values["Size"]] - saved_gateways * NAT_GATEWAY_COST + parts


def cost_in_words(values: Values) -> str:
    """State the monthly cost in a sentence, or refer to RDS's prices for a custom class.

    There are estimates only for the default classes, and the proxy's price depends on the class
    too.
    """
    chosen = instance_class(values)
    if chosen != default_instance_class(values) and not values["DatabaseHost"]:
        return f"For the cost of {chosen}, see RDS's and its proxy's prices."
    return f"It costs about ${monthly_cost(values)} a month."


def default_instance_class(values: Values) -> str:
    return "db.t4g.small" if values["Size"] == "prod" else "db.t4g.micro"


def instance_class(values: Values) -> str:
    return values["DatabaseInstanceClass"] or default_instance_class(values)


def risks(before: Values, after: Values) -> Iterator[str]:
    """Yield a warning for each parameter change that destroys nothing but can go wrong."""
    sizes = {before["Size"], after["Size"]}
    if (
        "small" in sizes
        and len(sizes) > 1
        and not (before["DatabaseHost"] or after["DatabaseHost"])
    ):
        yield (
            "The database's storage is converted, which can take hours. RDS refuses to convert it "
            "back meanwhile, so if anything else fails, the rollback sticks. Change only Size in "
            'this deploy, and see "A rollback that sticks" in the runbook.'
        )


def differences(before: Values, after: Values) -> list[str]:
    changed = (name for name in after if before[name] != after[name])
    return [f"{name}: {before[name] or 'none'} -> {after[name] or 'none'}" for name in changed]


def losses(before: Values, after: Values) -> Iterator[str]:
    """Yield a sentence for each thing that this change of parameters would destroy.

    `before` and `after` must each have every parameter, as `with_defaults` ensures.
    """
    for name, words in _SWITCHED_OFF.items():
        if (before[name], after[name]) == ("true", "false"):
            yield words
    if before["StripeLivemode"] != after["StripeLivemode"]:
        yield "Stripe's mode changes. No event is applied until you run `connect`. Old rows stay."
    if before["Size"] == "prod" != after["Size"] and not before["DatabaseHost"]:
        yield "The database loses its standby, and its backups of the last 14 days are cut short."
    yield from _database_losses(before, after)


def _database_losses(before: Values, after: Values) -> Iterator[str]:
    def changes(*names: str) -> bool:
        return any(before[name] != after[name] for name in names)

    if not before["DatabaseHost"] and after["DatabaseHost"]:
        yield f"The stack gives up its own database for {after['DatabaseHost']}. {_STARTS_EMPTY}"
    elif before["DatabaseHost"] and not after["DatabaseHost"]:
        yield f"The stack leaves {before['DatabaseHost']} for a new database. {_STARTS_EMPTY}"
    elif before["DatabaseHost"]:
        if changes(*_WHICH_DATABASE):
            yield f"The stack may move to another database or schema. {_STARTS_EMPTY}"
    elif changes("DatabaseSnapshot"):
        yield (
            f"The database is replaced by the snapshot {after['DatabaseSnapshot']}. "
            "What was written since then is lost."
        )
    elif changes("VpcId", "SubnetIds", "AvailabilityZones"):
        yield "The database's network changes. That can replace the database with an empty one."


def forbidden_change(before: Values, after: Values) -> str | None:
    """Return why the change must be refused even with a confirmation, or None if it may go on."""
    if before["DatabaseSnapshot"] and not (after["DatabaseSnapshot"] or after["DatabaseHost"]):
        return (
            "Clearing DatabaseSnapshot would replace the database with an empty one. "
            f'Keep DatabaseSnapshot = "{before["DatabaseSnapshot"]}".'
        )
    return None


def is_older(version: str, than: str) -> bool:
    return _numbers(version) < _numbers(than)


def _numbers(version: str) -> list[int]:
    return [int(each) for each in re.findall(r"\d+", version)]
