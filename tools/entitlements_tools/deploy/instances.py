"""Whether RDS offers the stack's database in its region and zones, and what would work instead."""

from collections.abc import Callable, Iterator
from typing import Any

import boto3

from entitlements_tools.deploy.parameter_changes import default_instance_class, instance_class
from entitlements_tools.deploy.parameters import Values

_SUGGESTED_CLASSES = (
    *("db.t4g.micro", "db.t3.micro", "db.t4g.small", "db.t3.small"),
    *("db.m7g.large", "db.m6g.large", "db.m5.large"),
)
_ZONES_WITHOUT_PROXY = ("use1-az3", "usw1-az2")


def instance_problems(
    session: boto3.Session, values: Values, before: Values | None, warn: Callable[[str], None]
) -> Iterator[str]:
    if values["DatabaseHost"]:
        return
    all_zones, has_a_proxy = _region_zones(session), values["Size"] != "small"
    usable = [
        name for name, id in all_zones.items() if not (has_a_proxy and id in _ZONES_WITHOUT_PROXY)
    ]
    zones = _zones_of_the_stack(session, values, list(all_zones))
    if len(zones) < 2:
        yield "RDS needs two zones, but AvailabilityZones or SubnetIds has only one."
        return
    if values["VpcId"] and has_a_proxy and len(zones & set(usable)) < 2:
        warn(f"RDS Proxy needs two subnets outside {' and '.join(_ZONES_WITHOUT_PROXY)}.")
    makes_a_vpc = not values["VpcId"] and (before is None or bool(before["DatabaseHost"]))

    def settings_for(change: Values) -> Values | None:
        """Return `change` if RDS offers the result, with other zones added if it needs them.

        Return None if no choice of zones makes it work.
        """
        offered = _zones_offering(session, values | change)
        has_enough_zones = len(offered & zones) >= (2 if values["Size"] == "prod" else 1)
        if has_enough_zones and (zones <= set(usable) or not makes_a_vpc):
            return change
        others = [each for each in usable if each in offered][:2]
        can_move = makes_a_vpc and len(others) == 2
        return change | {"AvailabilityZones": ",".join(others)} if can_move else None

    wanted = instance_class(values)
    classes = _SUGGESTED_CLASSES[_SUGGESTED_CLASSES.index(default_instance_class(values)) :]
    choices = [
        *([{"PostgresVersion": "16"}] if values["PostgresVersion"] != "16" else []),
        *({"DatabaseInstanceClass": each} for each in classes if each != wanted),
    ]
    working = next((each for each in map(settings_for, [{}, *choices]) if each is not None), None)
    if working is None:
        warn(f"Could not check the instance class: RDS lists neither {wanted} nor another.")
    elif working:
        what = f"{wanted} with Postgres {values['PostgresVersion']}{' and a proxy' * has_a_proxy}"
        advice = " and ".join(f'{name} = "{value}"' for name, value in working.items())
        yield f"RDS does not offer {what} in {' and '.join(sorted(zones))}. Set {advice}."


def describe_subnets(session: boto3.Session, subnet_ids: str) -> list[Any]:
    """Describe the subnets in a comma-separated list of ids."""
    return list(session.client("ec2").describe_subnets(SubnetIds=subnet_ids.split(","))["Subnets"])


def _region_zones(session: boto3.Session) -> dict[str, str]:
    """Map the name of each availability zone to its id, in order. Local Zones are left out."""
    found = session.client("ec2").describe_availability_zones()["AvailabilityZones"]
    own = [
        each for each in found if each.get("ZoneType", "availability-zone") == "availability-zone"
    ]
    return dict(sorted((each["ZoneName"], each["ZoneId"]) for each in own))


def _zones_of_the_stack(
    session: boto3.Session, values: Values, of_the_region: list[str]
) -> set[str]:
    if values["SubnetIds"]:
        return {each["AvailabilityZone"] for each in describe_subnets(session, values["SubnetIds"])}
    named = values["AvailabilityZones"]
    return set(named.split(",") if named else of_the_region[:2])


def _zones_offering(session: boto3.Session, values: Values) -> set[str]:
    """Return the zones that offer the instance class with this version, storage and standby."""
    version, storage = values["PostgresVersion"], "gp2" if values["Size"] == "small" else "gp3"
    pages = session.client("rds").get_paginator("describe_orderable_db_instance_options")
    return {
        zone["Name"]
        for page in pages.paginate(Engine="postgres", DBInstanceClass=instance_class(values))
        for each in page["OrderableDBInstanceOptions"]
        if f"{each['EngineVersion']}.".startswith(f"{version}.")
        and each.get("StorageType") == storage
        and (each.get("MultiAZCapable") or values["Size"] != "prod")
        for zone in each["AvailabilityZones"]
    }
