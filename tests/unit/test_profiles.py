"""What each combination of the template's parameters makes."""

import json

import pytest

from tests.support.cloudformation import ALL_ON, EXISTING, GIVEN_VPC, OPTIONAL, PROFILES, Resolved
from tests.support.deployment import CORE, FUNCTIONS
from tests.support.template import template

every_profile = pytest.mark.parametrize("profile", PROFILES)


def properties_of(profile, kind):
    """Return the properties of each resource of this type that the profile creates."""
    found = Resolved(PROFILES[profile]).resources().values()
    return [each["Properties"] for each in found if each["Type"] == f"AWS::{kind}"]


@every_profile
def test_it_breaks_no_rule_and_uses_nothing_that_it_does_not_make(profile):
    stack = Resolved(PROFILES[profile])
    assert (stack.broken_rules(), "WebhookUrl" in stack.outputs()) == ([], True)
    (dashboard,) = properties_of(profile, "CloudWatch::Dashboard")
    graphed = {
        name
        for widget in json.loads(dashboard["DashboardBody"])["widgets"]
        for metric in widget["properties"]["metrics"]
        for name in metric
    }
    assert ("ProxyName" in graphed) == bool(properties_of(profile, "RDS::DBProxy"))
    assert ("DBInstanceIdentifier" in graphed) == bool(properties_of(profile, "RDS::DBInstance"))


@every_profile
def test_a_function_may_read_exactly_the_secrets_that_it_is_given(profile):
    stack = Resolved(PROFILES[profile])
    owner = stack.environment("migrate")["DATABASE_SECRET_ARN"]
    shares_one_login = PROFILES[profile].get("DatabaseLogins") == "owner"
    for function in (*(FUNCTIONS if "Billing" in PROFILES[profile] else CORE), "migrate"):
        given = [
            v for name, v in stack.environment(function).items() if name.endswith("_ARN") and v
        ]
        policies = stack.resources()[f"{function.title()}Function"]["Properties"]["Policies"]
        assert policies[0]["Statement"][0]["Resource"] == given
        assert (owner in given) == (function == "migrate" or shares_one_login)


@pytest.mark.parametrize(
    ("profile", "instances", "proxies", "gateways"),
    [
        ("small", 1, 0, 1),
        ("dev", 1, 1, 1),
        ("prod", 1, 1, 2),
        ("dev in a given VPC", 1, 1, 0),
        ("public database", 0, 0, 0),
        ("private database", 0, 0, 0),
    ],
)
def test_what_costs_money(profile, instances, proxies, gateways):
    kinds = ("RDS::DBInstance", "RDS::DBProxy", "EC2::NatGateway")
    assert [len(properties_of(profile, kind)) for kind in kinds] == [instances, proxies, gateways]


def test_a_public_database_needs_nothing_of_a_vpc():
    kinds = {each["Type"] for each in Resolved(EXISTING).resources().values()}
    assert not [kind for kind in kinds if kind.startswith(("AWS::EC2", "AWS::RDS"))]


@pytest.mark.parametrize(
    ("profile", "target"),
    [
        ("small", "<Database/InstanceSecurityGroup>"),
        ("dev", "<Database/ProxySecurityGroup>"),
        ("private database", "sg-0123456a"),
    ],
)
def test_the_functions_way_to_the_database_is_open_at_both_ends(profile, target):
    clients = "<Database/ClientSecurityGroup>"
    (out,) = properties_of(profile, "EC2::SecurityGroupEgress")
    assert (out["GroupId"], out["DestinationSecurityGroupId"]) == (clients, target)
    rules = [
        each
        for each in properties_of(profile, "EC2::SecurityGroupIngress")
        if each["GroupId"] == target
    ]
    if group := Resolved(PROFILES[profile]).resources().get(target.strip("<>")):
        rules += group["Properties"]["SecurityGroupIngress"]
    assert [rule["SourceSecurityGroupId"] for rule in rules].count(clients) == 1
    assert all(rule["SourceSecurityGroupId"].startswith("<Database/") for rule in rules)


def test_a_change_of_size_edits_no_security_group_while_the_functions_still_need_it():
    assert properties_of("small", "EC2::SecurityGroup") == properties_of(
        "dev", "EC2::SecurityGroup"
    )


def test_the_small_database_fits_the_free_plan():
    (instance,) = properties_of("small", "RDS::DBInstance")
    expected = {"DBInstanceClass": "db.t4g.micro", "BackupRetentionPeriod": 1, "MultiAZ": False}
    assert instance.items() >= (expected | {"AllocatedStorage": "20"}).items()
    assert "MaxAllocatedStorage" not in instance


def test_the_options():
    profile = "prod with every option"
    (instance,) = properties_of(profile, "RDS::DBInstance")
    assert instance["DBSnapshotIdentifier"] == "snapshot-1"
    assert not instance.keys() & {"DBName", "MasterUsername", "StorageEncrypted", "EngineVersion"}
    zones = {subnet["AvailabilityZone"] for subnet in properties_of(profile, "EC2::Subnet")}
    assert zones == {"us-east-1a", "us-east-1b"}
    functions = properties_of(profile, "Serverless::Function")
    reserved = {
        f["FunctionName"]: n for f in functions if (n := f.get("ReservedConcurrentExecutions"))
    }
    assert reserved == {"tested-read": "20"}
    login = Resolved(PROFILES[profile]).outputs()["SqlReaderSecretArn"]
    assert login in [
        each["SecretArn"] for each in properties_of(profile, "RDS::DBProxy")[0]["Auth"]
    ]


@pytest.mark.parametrize(
    ("parameters", "rates", "instance_class", "storage"),
    [
        ({"Size": "small"}, [10, 15, 20, 20], "db.t4g.micro", None),
        ({}, [100, 200, 200, 200], "db.t4g.micro", 200),
        ({"Size": "prod"}, [100, 200, 200, 200], "db.t4g.small", 200),
        (PROFILES["prod with every option"], ["500", "500", "900", "900"], "db.m7g.large", "1000"),
    ],
)
def test_a_blank_limit_follows_the_size(parameters, rates, instance_class, storage):
    found = Resolved(parameters | ALL_ON).resources()
    gateways = (found[name]["Properties"] for name in ("WebhookApi", "CallersApi"))
    assert [n for each in gateways for n in each["DefaultRouteSettings"].values()] == rates
    instance = found["Database/Instance"]["Properties"]
    assert instance["DBInstanceClass"] == instance_class
    assert instance.get("MaxAllocatedStorage") == storage


OTHER_VALUES = {
    "AlarmEmail": "x@y.z",
    "AvailabilityZones": "a,b",
    "DatabaseInstanceClass": "db.r7g.large",
    "DatabaseOwnerSecretArn": "arn:aws:secretsmanager:us-east-1:1:secret:another-AbCdEf",
    "DatabaseUserSuffix": ".another",
    "DatabaseSchema": "another",
    "PostgresVersion": "16.99",
}


def each_change(parameters):
    """Change one parameter at a time, and yield its name with the resulting resources."""
    for name, declared in template()["Parameters"].items():
        present = parameters.get(name, declared["Default"])
        values = declared.get("AllowedValues", [OTHER_VALUES.get(name, "77")])
        for value in set(values) - {present}:
            stack = Resolved(parameters | {name: value})
            if not stack.broken_rules():
                yield name, stack.resources()


@every_profile
def test_whatever_changes_the_way_to_the_database_is_tried_by_the_migrations(profile):
    before = Resolved(PROFILES[profile]).resources()
    for parameter, after in each_change(PROFILES[profile]):
        changed = {name for name in before | after if before.get(name) != after.get(name)}
        if any(name.startswith(("MigrateFunction", "Network/", "Database/")) for name in changed):
            assert "Migrations" in changed, parameter
        # Another snapshot gives the instance a new id, which reruns the protection on AWS. The
        # placeholder ids here cannot show that.
        if "Database/Instance" in changed and parameter != "DatabaseSnapshot":
            assert "DatabaseProtection" in changed, parameter


@every_profile
def test_no_function_can_bring_the_log_group_back(profile):
    denial = {"Effect": "Deny", "Action": "logs:CreateLogGroup", "Resource": "*"}
    for function in properties_of(profile, "Serverless::Function"):
        assert denial in function["Policies"][0]["Statement"], function["FunctionName"]


def test_the_gateways_log_who_calls_where_every_account_allows_it():
    found = Resolved(ALL_ON).resources()
    for gateway in ("WebhookApi", "CallersApi"):
        settings = found[gateway]["Properties"]["AccessLogSettings"]
        group = found[settings["DestinationArn"].strip("<>").removesuffix(".Arn")]
        assert group["Properties"]["LogGroupName"].startswith("/aws/vendedlogs/")
        assert json.loads(settings["Format"])["sourceIp"] == "$context.identity.sourceIp"


@every_profile
def test_a_stack_name_fits_every_function_or_is_refused_by_the_first_nested_stack(profile):
    found = Resolved(PROFILES[profile] | ALL_ON, name="n" * 55).resources()
    assert max(len(each["Properties"].get("FunctionName", "")) for each in found.values()) == 64
    with pytest.raises(AssertionError, match="Service"):
        Resolved(PROFILES[profile], name="n" * 56).nested(
            "Network" if "Network" in found else "Database"
        )


def test_an_arn_is_refused_as_the_name_of_the_bus():
    assert Resolved({"EventBusName": "aws.partner/example.com/1/my_bus-2"}).resources()
    with pytest.raises(AssertionError, match="EventBusName"):
        Resolved({"EventBusName": "arn:aws:events:us-east-1:1:event-bus/bus"})


@pytest.mark.parametrize(
    "parameters",
    [
        {"DatabaseHost": "db.example.com"},
        {"DatabaseOwnerSecretArn": EXISTING["DatabaseOwnerSecretArn"]},
        {"DatabaseLogins": "owner"},
        {"DatabaseSchema": "mine"},
        EXISTING | {"SubnetIds": GIVEN_VPC["SubnetIds"]},
        {"VpcId": GIVEN_VPC["VpcId"]},
        EXISTING | {"DatabaseSecurityGroupId": "sg-0123456a"},
        EXISTING | {"DatabaseSnapshot": "snapshot-1"},
    ],
)
def test_parameters_that_do_not_fit_are_refused_before_anything_is_made(parameters):
    assert Resolved(parameters).broken_rules()


@pytest.mark.parametrize("part", OPTIONAL)
def test_nothing_of_an_optional_part_is_deployed_until_it_is_switched_on(part):
    def traces(parameters):
        stack = Resolved(parameters)
        return [name for name in (*stack.resources(), *stack.outputs()) if part.title() in name]

    assert set(traces({})) <= {"WebhookApi", "StripeApiKey", "StripeApiKeyArn"}
    assert f"{part.title()}Function" in traces({part.title(): "true"})


def test_only_billing_can_read_the_key_that_writes():
    found = Resolved(ALL_ON).resources().items()
    holders = [name for name, each in found if "<StripeBillingKey>" in str(each["Properties"])]
    assert holders == ["BillingFunction"]
