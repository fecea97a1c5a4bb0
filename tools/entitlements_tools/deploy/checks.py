"""Looks in the AWS account for what would make a deploy fail, often only after many minutes."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import boto3
from botocore.exceptions import BotoCoreError, ClientError

from entitlements_tools.deploy.instances import describe_subnets, instance_problems
from entitlements_tools.deploy.parameters import Values

Json = dict[str, Any]

_NEVER_RESERVED = 100  # Lambda keeps this much of an account's concurrency unreserved
# The kinds of route target through which a function can reach the internet. An internet gateway is
# not one of them, because a function has no public address.
_EGRESS_TARGETS = (
    "NatGatewayId",
    "TransitGatewayId",
    "InstanceId",
    "NetworkInterfaceId",
    "CoreNetworkArn",
)


def account_problems(
    session: boto3.Session,
    stack: str,
    values: Values,
    before: Values | None,
    warn: Callable[[str], None],
) -> list[str]:
    """Return what would make the deploy fail in this AWS account.

    A check that cannot run, for example for lack of a permission, only calls `warn`.
    """

    def is_changed(*names: str) -> bool:
        """Return whether the stack is new, or this deploy changes one of these parameters.

        Unchanged ones are not checked. The stack already runs with them, and a check could reject a
        working set-up that it does not understand.
        """
        return before is None or any(before[name] != values[name] for name in names)

    checks: dict[str, Iterable[str]] = {
        "the database owner's secret": _owner_secret_problems(session, values),
        "the subnets": _subnet_problems(session, values)
        if is_changed("VpcId", "SubnetIds")
        else (),
        "the snapshot": _snapshot_problems(session, values)
        if is_changed("DatabaseSnapshot")
        else (),
        "the instance class": instance_problems(session, values, before, warn)
        if is_changed("Size", "DatabaseHost", "DatabaseInstanceClass", "PostgresVersion")
        else (),
        "Lambda's concurrency": _concurrency_problems(session, values, before),
        "the event bus": _event_bus_problems(session, values["EventBusName"]),
        "the log group": _log_group_problems(session, stack) if before is None else (),
    }
    problems = []
    for what, check in checks.items():
        try:
            problems += list(check)
        except (BotoCoreError, ClientError) as error:
            if isinstance(error, ClientError) and "NotFound" in error.response["Error"]["Code"]:
                problems.append(f"{what.capitalize()} cannot be found in {session.region_name}.")
            else:
                warn(f"Could not check {what}: {error}")
    return problems


def _owner_secret_problems(session: boto3.Session, values: Values) -> Iterator[str]:
    if not values["DatabaseHost"]:
        return
    if not (arn := values["DatabaseOwnerSecretArn"]):
        yield "DatabaseHost needs DatabaseOwnerSecretArn."
        return
    if arn.split(":")[3] != session.region_name:
        yield f"The database owner's secret must be in the stack's region, {session.region_name}."
        return
    text = session.client("secretsmanager").get_secret_value(SecretId=arn).get("SecretString", "")
    try:
        login = json.loads(text)
    except ValueError:
        login = None
    if not (isinstance(login, dict) and login.get("username") and login.get("password")):
        yield "The database owner's secret should be JSON with a `username` and a `password`."


def _subnet_problems(session: boto3.Session, values: Values) -> Iterator[str]:
    if not (values["VpcId"] and values["SubnetIds"]):
        if values["VpcId"] or values["SubnetIds"]:
            yield "Set both VpcId and SubnetIds, or neither."
        return
    ec2, subnets = session.client("ec2"), describe_subnets(session, values["SubnetIds"])
    pages = ec2.get_paginator("describe_route_tables").paginate(
        Filters=[{"Name": "vpc-id", "Values": [values["VpcId"]]}]
    )
    tables = [each for page in pages for each in page["RouteTables"]]
    for subnet in subnets:
        id = subnet["SubnetId"]
        if subnet["VpcId"] != values["VpcId"]:
            yield f"The subnet {id} is not in {values['VpcId']}."
        elif (table := _route_table_of(id, tables)) and not any(
            map(_reaches_the_internet, table["Routes"])
        ):
            yield (
                f"The subnet {id} has no way to the internet, so the functions could reach "
                "neither Stripe nor AWS. Use private subnets whose default route leads to a NAT "
                "gateway."
            )
    if not values["DatabaseHost"] and len({each["AvailabilityZone"] for each in subnets}) < 2:
        yield "The database needs subnets in two zones."


def _route_table_of(subnet_id: str, tables: list[Json]) -> Json | None:
    """Return the subnet's route table, or else the main one. A shared VPC may hide both."""
    links = [(link, table) for table in tables for link in table.get("Associations", [])]
    own = (table for link, table in links if link.get("SubnetId") == subnet_id)
    main = (table for link, table in links if link.get("Main"))
    return next(own, None) or next(main, None)


def _reaches_the_internet(route: Json) -> bool:
    # A VPC endpoint (vpce-) as a route's target is a firewall, and a virtual private gateway (vgw-)
    # leads to the user's own network. Either can forward to the internet.
    has_an_egress_target = any(map(route.get, _EGRESS_TARGETS)) or route.get(
        "GatewayId", ""
    ).startswith(("vpce-", "vgw-"))
    is_default = route.get("DestinationCidrBlock") in ("0.0.0.0/0", "0.0.0.0/1")
    return has_an_egress_target and is_default and route.get("State") != "blackhole"


def _snapshot_problems(session: boto3.Session, values: Values) -> Iterator[str]:
    if id := values["DatabaseSnapshot"]:
        rds = session.client("rds")
        for each in rds.describe_db_snapshots(DBSnapshotIdentifier=id, IncludeShared=True)[
            "DBSnapshots"
        ]:
            if each["Status"] != "available":
                yield f"The snapshot {id} is {each['Status']}. Wait until it is available."


def _concurrency_problems(
    session: boto3.Session, values: Values, before: Values | None
) -> Iterator[str]:
    wanted, had = int(values["ReadConcurrency"]), int(before["ReadConcurrency"]) if before else 0
    if wanted > had:
        limits = session.client("lambda").get_account_settings()["AccountLimit"]
        most = had + max(limits["UnreservedConcurrentExecutions"] - _NEVER_RESERVED, 0)
        if wanted > most:
            yield (
                f"ReadConcurrency can be at most {most}, because Lambda keeps {_NEVER_RESERVED} of "
                "the account's quota unreserved. Lower it, or ask AWS to raise the quota."
            )


def _event_bus_problems(session: boto3.Session, name: str) -> Iterator[str]:
    """Look the bus up. `account_problems` reports the error that a missing one raises."""
    if name:
        session.client("events").describe_event_bus(Name=name)
    yield from ()


def _log_group_problems(session: boto3.Session, stack: str) -> Iterator[str]:
    for name in (f"/aws/lambda/{stack}", f"/aws/vendedlogs/{stack}/access"):
        found = session.client("logs").describe_log_groups(logGroupNamePrefix=name)["logGroups"]
        if any(each["logGroupName"] == name for each in found):
            yield (
                f"The log group {name} is left from an earlier stack. Delete it with "
                f"`aws logs delete-log-group --log-group-name {name}`."
            )
