"""What `entitlements deploy` asks, checks and passes to a fake SAM.

tests/release/test_rehearsal.py runs the real SAM.
"""

import subprocess
import tomllib
from datetime import UTC, datetime, timedelta

import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from entitlements_tools.deploy.parameters import with_defaults
from tests.support.command import COMMAND, entitlements
from tests.support.races import eventually


@pytest.fixture
def network(aws):
    """A VPC with a subnet that has NAT, and one whose only route leads to an internet gateway."""
    ec2 = aws("ec2")
    vpc = ec2.create_vpc(CidrBlock="10.0.0.0/16")["Vpc"]["VpcId"]
    private, public = (
        ec2.create_subnet(VpcId=vpc, CidrBlock=f"10.0.{n}.0/24")["Subnet"]["SubnetId"]
        for n in (1, 2)
    )
    nat = ec2.create_nat_gateway(SubnetId=public)["NatGateway"]["NatGatewayId"]
    internet = ec2.create_internet_gateway()["InternetGateway"]["InternetGatewayId"]
    for subnet, way in ((private, {"NatGatewayId": nat}), (public, {"GatewayId": internet})):
        table = ec2.create_route_table(VpcId=vpc)["RouteTable"]["RouteTableId"]
        ec2.associate_route_table(RouteTableId=table, SubnetId=subnet)
        ec2.create_route(RouteTableId=table, DestinationCidrBlock="0.0.0.0/0", **way)
    return vpc, private, public


def owners_secret(aws, text='{"username": "me", "password": "hunter2"}'):
    return aws("secretsmanager").create_secret(Name=f"owner{len(text)}", SecretString=text)["ARN"]


def test_the_first_run_asks_at_most_eight_questions_and_the_next_none(
    aws, project, deploy, network
):
    arn, (vpc, private, _) = owners_secret(aws), network
    answers = [
        "",
        "y",
        "db.example.com:6543/app",
        arn,
        private,
        "billing, api",
        "o@example.com",
        "y",
    ]
    said, given = deploy(typed="\n".join(answers) + "\n")
    assert given == with_defaults(
        {"StripeLivemode": "true", "Billing": "true", "Api": "true", "AlarmEmail": "o@example.com"}
        | {"DatabaseHost": "db.example.com", "DatabasePort": "6543", "DatabaseName": "app"}
        | {"DatabaseOwnerSecretArn": arn, "VpcId": vpc, "SubnetIds": private}
    )
    assert ("$9 a month" in said, "entitlements connect" in said) == (True, True)
    assert "hunter2" not in said + (project / "entitlements.toml").read_text()
    assert deploy("--yes")[1] == given


def test_a_wrong_answer_is_asked_again_and_a_password_is_not_kept(project, deploy):
    answers = ["mars", "eu-west-1", "n", "postgres://me:hunter2@db.example.com", "dev", "", "", "n"]
    said, given = deploy(typed="\n".join(answers) + "\n")
    assert (given, "Leave out the login" in said) == (None, True)
    assert tomllib.loads((project / "entitlements.toml").read_text()) == {
        "entitlements": {"region": "eu-west-1", "account": "123456789012"}
    }


def test_it_takes_over_the_parameters_of_a_stack_that_exists(project, deploy, create_our_stack):
    theirs = {
        "Billing": "true",
        "Size": "prod",
        "AlarmEmail": "o'brien@example.com",
        "VpcId": "vpc-1",
    }
    create_our_stack(**theirs, SubnetIds="subnet-1, subnet-2")
    said, given = deploy("--yes")
    assert given == with_defaults(theirs | {"SubnetIds": "subnet-1,subnet-2"}) == deploy("--yes")[1]
    assert "from version 0.1.0" in said
    assert "\nBilling = true\n" in (project / "entitlements.toml").read_text()


@pytest.mark.parametrize(
    ("stack", "words"),
    [({"Billing": "true"}, "key is deleted"), ({"version": "0.10.0"}, "goes back from version")],
)
def test_a_loss_needs_more_than_yes(deploy, create_our_stack, stack, words):
    create_our_stack(**stack)
    for typed in ("", "y\n"):
        said, given = deploy("--yes", settings="", typed=typed)
        assert (words in said, given) == (True, None)
    assert deploy("--yes", typed="entitlements\n")[1]


def test_the_sample_plans_are_not_deployed_by_accident(project, deploy, create_our_stack):
    (project / "catalog.toml").unlink()
    assert "entitlements init" in deploy("--yes", settings="")[0]
    entitlements("init", cwd=project)
    said, given = deploy("--yes")
    assert ("sample plans" in said, bool(given)) == (True, True)
    assert deploy("--yes", settings="StripeLivemode = true")[1] is None
    create_our_stack()
    sample = project / "catalog.toml"
    sample.write_text(sample.read_text().replace("For small teams", "For teams"))
    assert "replace the stack's own" in deploy("--yes", settings="")[0]


def test_what_would_fail_is_found_before_anything_changes(aws, project, deploy, network):
    vpc, private, public = network
    theirs = 'DatabaseHost = "db.example.com"\nDatabaseOwnerSecretArn = "{}"\n'.format
    right = theirs(owners_secret(aws))
    for settings, words in [
        ("Biling = true", "did you mean Billing?"),
        ("Billing = True", "true or false, in lower case"),
        ('AlarmEmail = "ops at example.com"', "should be one email address"),
        ('account = "12"', "should be 12 digits"),
        ("Size = small", "between straight quotes"),
        ('Size = "small"', "curl -o database-ca.pem"),
        (right.replace("db.example.com", "x.us-east-1.rds.amazonaws.com"), "RDS's certificates"),
        (theirs(owners_secret(aws, "hunter2")), "should be JSON"),
        (right.replace(":owner", ":gone"), "cannot be found"),
        (f'{right}VpcId = "{vpc}"\nSubnetIds = ["{private}", "{public}"]', f"{public} has no way"),
        (f'VpcId = "{vpc}"\nSubnetIds = "{private}"', "two zones"),
        ('DatabaseSchema = "mine"', "needs DatabaseHost"),
        ('DatabaseSnapshot = "never-made"', "snapshot cannot be found"),
        ('EventBusName = "nowhere"', "event bus cannot be found"),
    ]:
        said, given = deploy("--yes", settings=settings)
        assert (words in said, "hunter2" in said, given) == (True, False, None), said
    aws("logs").create_log_group(logGroupName="/aws/lambda/entitlements")
    assert "delete-log-group" in deploy("--yes", settings="")[0]
    (project / "database-ca.pem").write_text("<html>Not found</html>")
    assert "holds no certificate" in deploy("--yes")[0]
    assert not (project / "build.log").exists()


def test_it_guesses_no_stack(deploy):
    assert "without --yes" in deploy("--yes")[0]
    assert "lower-case" in deploy("Prod", typed="\n")[0]
    assert "entitlements, other" in deploy("--yes", settings='[other]\nregion = "eu-west-1"')[0]


def test_it_names_a_missing_program(deploy, monkeypatch, project):
    monkeypatch.setenv("PATH", str(project))
    assert "needs `make`" in deploy("--yes", settings="")[0]


def test_other_commands_take_the_stacks_region_from_the_file(project, create_our_stack):
    create_our_stack()
    (project / "entitlements.toml").write_text('[entitlements]\nregion = "eu-west-1"')
    assert (
        "does not exist" in entitlements("connect", "--stack", "entitlements", cwd=project).stderr
    )


@pytest.mark.parametrize("exit_code", [0, 1])
def test_sams_build_output_is_shown_only_if_it_fails(project, exit_code):
    (project / "sam").write_text(f"#!/bin/sh\necho said by sam\nexit {exit_code}\n")
    done = entitlements("deploy", "--build-only", cwd=project)
    assert (done.returncode, "said by sam" in done.stdout + done.stderr) == (exit_code, exit_code)


def test_a_version_keeps_its_zero_and_another_class_gets_no_cost(deploy):
    said, given = deploy(
        "--yes", settings='PostgresVersion = 16.10\nDatabaseInstanceClass = "db.m7g.large"'
    )
    assert (given["PostgresVersion"], "$" in said) == ("16.10", False)


def test_leaving_small_is_warned_of(deploy, create_our_stack):
    create_our_stack(Size="small")
    said, given = deploy("--yes", settings="")
    assert ("the rollback sticks" in said, given["Size"]) == (True, "dev")


def test_a_ca_file_has_to_fit_the_database(project, deploy):
    expired = {
        "not_before": datetime(2020, 1, 1, tzinfo=UTC),
        "not_after": datetime(2021, 1, 1, tzinfo=UTC),
    }
    for name, dates, words in (
        ("Amazon RDS eu-west-1 Root CA", {}, "lacks RDS's certificates for us-east-1"),
        ("Amazon RDS us-east-1 Root CA", expired, "has expired"),
        ("Amazon RDS us-east-1 Root CA", {}, "has version"),
    ):
        (project / "database-ca.pem").write_bytes(root_certificate(name, **dates))
        assert words in deploy("--yes", settings='Size = "small"')[0]


def root_certificate(name, not_before=None, not_after=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1)
    builder = builder.not_valid_before(not_before or now)
    builder = builder.not_valid_after(not_after or now + timedelta(days=1))
    builder = builder.add_extension(x509.BasicConstraints(True, None), critical=True)
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def test_it_takes_the_stack_as_an_option_and_finds_the_file_from_a_subfolder(project, deploy):
    deploy("--yes", "--stack", "entitlements", settings="")
    (project / "deploy.log").unlink()
    (project / "app").mkdir()
    assert entitlements("deploy", "--yes", cwd=project / "app").returncode == 0
    assert ((project / "deploy.log").exists(), list((project / "app").iterdir())) == (True, [])
    assert "Name one stack" in deploy("--yes", "--stack", "")[0]


def test_the_projects_index_reaches_the_build_and_its_limits_do_not(project, deploy):
    index = '[[tool.uv.index]]\nurl = "http://127.0.0.1:1/simple"\n'
    (project / "pyproject.toml").write_text(
        f'[tool.uv]\nexclude-newer = "2020-01-01"\nnative-tls = true\n{index}'
    )
    deploy("--yes", settings="")
    assert tomllib.loads((project / ".entitlements/stack/uv.toml").read_text()) == {
        "index": [{"url": "http://127.0.0.1:1/simple"}],
        "native-tls": True,
        "exclude-newer": False,
    }


def test_sigterm_stops_sam_and_its_children(project, deploy, create_our_stack):
    create_our_stack()
    deploy("--yes", settings="")
    (project / "sam").write_text(
        f'#!/bin/sh\n[ "$1" = build ] && exit\nsleep 100 &\necho $! > {project}/pid\nwait'
    )
    with subprocess.Popen(
        [COMMAND, "deploy", "--yes"],
        cwd=project,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as command:
        pid = int(eventually(lambda: (project / "pid").exists() and (project / "pid").read_text()))
        command.terminate()
        said = command.communicate(timeout=60)[1]
    assert "was stopped. CloudFormation is doing nothing: entitlements is CREATE_COMPLETE" in said
    eventually(lambda: not psutil.pid_exists(pid))
