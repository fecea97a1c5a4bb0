"""What a deploy finds out from RDS and Lambda. moto lacks these calls, so they are stubbed."""

from types import SimpleNamespace

import pytest

from entitlements_tools.deploy.checks import account_problems
from entitlements_tools.deploy.parameters import with_defaults

ZONES = {"a": "use1-az1", "b": "use1-az2", "c": "use1-az4", "d": "use1-az3"}


def problems(offered, unreserved=1000, before=None, **values):
    """Return the problems and warnings as one text. `offered` maps a class to its zones."""

    def paginate(**asked):
        zones = [{"Name": each} for each in offered.get(asked["DBInstanceClass"], "")]
        options = [
            {"EngineVersion": version, "StorageType": storage, "MultiAZCapable": True}
            | {"AvailabilityZones": zones if version == "16.10" else [{"Name": "a"}]}
            for version in ("16.10", "17.1")
            for storage in ("gp2", "gp3")
        ]
        return [{"OrderableDBInstanceOptions": options}]

    listed = [{"ZoneName": name, "ZoneId": id} for name, id in ZONES.items()]
    client = SimpleNamespace(
        get_paginator=lambda name: SimpleNamespace(paginate=paginate),
        describe_availability_zones=lambda: {"AvailabilityZones": listed},
        describe_log_groups=lambda **_: {"logGroups": []},
        get_account_settings=lambda: {
            "AccountLimit": {"UnreservedConcurrentExecutions": unreserved}
        },
    )
    session, warnings = SimpleNamespace(client=lambda name: client), []
    found = account_problems(
        session, "s", with_defaults(values), before and with_defaults(before), warnings.append
    )
    return " ".join(found + warnings)


@pytest.mark.parametrize(
    ("offered", "values", "advice"),
    [
        ({"db.t4g.micro": "b"}, {"PostgresVersion": "16.10"}, ""),
        ({"db.t4g.micro": "cd"}, {"Size": "small"}, 'in a and b. Set AvailabilityZones = "c,d".'),
        (
            {"db.t4g.micro": "cd", "db.t3.micro": "a"},
            {},
            'Set DatabaseInstanceClass = "db.t3.micro".',
        ),
        ({"db.t4g.micro": "abd"}, {"AvailabilityZones": "a,d"}, 'Set AvailabilityZones = "a,b".'),
        ({"db.t4g.small": "ac"}, {"Size": "prod"}, 'Set AvailabilityZones = "a,c".'),
        (
            {"db.t4g.small": "ac", "db.m5.large": "ab"},
            {"Size": "prod", "before": {"Size": "dev"}},
            'Set DatabaseInstanceClass = "db.m5.large".',
        ),
        ({"db.t4g.micro": "ab"}, {"PostgresVersion": "16.1"}, 'Set PostgresVersion = "16".'),
        ({}, {}, "RDS lists neither db.t4g.micro nor another."),
        ({}, {"before": {"Size": "dev"}}, ""),
    ],
)
def test_a_database_that_cannot_be_ordered_gets_a_choice_that_works(offered, values, advice):
    found = problems(offered, **values)
    assert (found.endswith(advice), bool(found)) == (True, bool(advice)), found


@pytest.mark.parametrize(
    ("unreserved", "had", "most"),
    [(10, "0", 0), (120, "0", 20), (100, "30", 30), (130, "20", None)],
)
def test_lambda_keeps_a_hundred_unreserved(unreserved, had, most):
    found = problems({}, unreserved, {"ReadConcurrency": had}, ReadConcurrency="50")
    assert found.partition(",")[0] == (
        "" if most is None else f"ReadConcurrency can be at most {most}"
    )


def test_one_zone_named_twice_is_not_two():
    assert "two zones" in problems({"db.t4g.micro": "abcd"}, AvailabilityZones="b,b")
