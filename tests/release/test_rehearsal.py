"""A stack from first deploy to deletion, with the installed command, real SAM and emulated AWS.

A deploy is slow, so most of the tests share one stack. Each of them can also run alone.
"""

import platform
import secrets
import tomllib

import pytest
from botocore.exceptions import ClientError

from entitlements import __version__
from entitlements.client import EntitlementNotFound, EntitlementsClient
from tests.support.builds import build_wheel, install
from tests.support.command import ROOT
from tests.support.races import eventually
from tests.support.rehearsal.account import RDS_DATABASE, connections_in, emulated_account
from tests.support.rehearsal.startup import loopback_guard
from tests.support.rehearsal.team import CALL_TIMEOUT, Team
from tests.support.released import LAST, check_out

pytestmark = [
    pytest.mark.release,
    pytest.mark.skipif(platform.system() != "Linux", reason="the layer holds Linux binaries"),
]

MAIN_STACK, FAILING_STACK, RELEASED_STACK = "entitlements", "failing", "released"
UNCONFIRMED = "SELECT id FROM entitlements.subscriptions WHERE unconfirmed_since IS NOT NULL"
ROLES = "SELECT rolname FROM pg_roles WHERE rolname LIKE 'entitlements\\_%\\_read'"


@pytest.fixture(scope="module")
def account(tmp_path_factory):
    with emulated_account(
        tmp_path_factory.mktemp("account"), (MAIN_STACK, FAILING_STACK, RELEASED_STACK)
    ) as account:
        yield account


@pytest.fixture(autouse=True)
def nothing_leaves_loopback(account):
    yield
    assert [each for each in account.connections() if not each["is_allowed"]] == []


@pytest.fixture(scope="module")
def new_team(account, tmp_path_factory):
    wheel = build_wheel(tmp_path_factory.mktemp("source"))
    programs = install(tmp_path_factory.mktemp("installed"), "3.13", f"{wheel}[tools]")

    def make(stack):
        team = Team(account, programs / "entitlements", tmp_path_factory.mktemp(stack), stack)
        team.init()
        return team

    return make


@pytest.fixture(scope="module")
def team(account, new_team):
    """A team that has deployed on its existing Postgres and connected. `acme` has paid for pro."""
    secret = account.add_owner("app-owner")
    account.sql("postgres", "CREATE DATABASE app")
    account.sql("postgres", 'GRANT CREATE ON DATABASE app TO "app-owner"')
    answers = {
        "region": "us-east-1",
        "live": "n",
        "database": f"127.0.0.1:{account.postgres.port}/app",
        "owner": secret,
        "subnets": "",
        "parts": "billing, usage and api",
        "alarms": "",
        "deploy": "y",
    }
    team = new_team(MAIN_STACK)
    said = team.entitlements("deploy", answers=answers.values())
    assert f"Next, run `entitlements connect --stack {MAIN_STACK}`." in said
    team.connect()
    team.buy("acme", "pro")
    return team


def stacks_of(team):
    """Return the names of the team's stack and its nested stacks, except deleted ones."""
    listed = team.account.client("cloudformation").list_stacks()["StackSummaries"]
    names = [each["StackName"] for each in listed if each["StackStatus"] != "DELETE_COMPLETE"]
    return [name for name in names if name.startswith(team.stack)]


def functions_of(team):
    listed = team.account.client("lambda").list_functions()["Functions"]
    return [each["FunctionName"] for each in listed if each["FunctionName"].startswith(team.stack)]


def prefixes_in_the_bucket(team):
    s3 = team.account.client("s3")
    (bucket,) = (each["Name"] for each in s3.list_buckets()["Buckets"])
    return {
        each["Key"].partition("/")[0] + "/"
        for each in s3.list_object_versions(Bucket=bucket)["Versions"]
    }


def credentials_with(team, policy):
    """Return the credentials of a new IAM user who has only that policy from examples/github."""
    s3 = team.account.client("s3")
    for bucket in s3.list_buckets()["Buckets"]:
        # SAM's bucket denies its users plain HTTP, which is all that the emulator speaks.
        s3.delete_bucket_policy(Bucket=bucket["Name"])
    iam, name = team.account.client("iam"), f"{policy}-{secrets.token_hex(3)}"
    iam.create_user(UserName=name)
    document = (ROOT / f"examples/github/{policy}-policy.json").read_text()
    iam.put_user_policy(UserName=name, PolicyName=policy, PolicyDocument=document)
    key = iam.create_access_key(UserName=name)["AccessKey"]
    return {
        "AWS_ACCESS_KEY_ID": key["AccessKeyId"],
        "AWS_SECRET_ACCESS_KEY": key["SecretAccessKey"],
    }


def test_init_deploy_and_connect_give_a_healthy_stack(team):
    assert team.described()["StackStatus"] == "CREATE_COMPLETE"
    assert f"The stack has version {__version__}." in team.entitlements(
        "doctor", "--stack", MAIN_STACK
    )
    assert team.json_from("outputs") == team.outputs()


def test_the_gateway_refuses_an_event_with_another_signature(team):
    assert team.deliver(team.stripe.events[-1], "whsec_another").status_code == 400


def test_both_clients_see_the_payment(team):
    key = team.json_from("create-key", "app", "--scope", "read,usage,billing")["key"]
    url = team.account.gateway(team.outputs()["ApiUrl"])
    for client in (team.client(), EntitlementsClient.over_http(url, key, timeout=CALL_TIMEOUT)):
        assert client.get("acme").plan == "pro"
        assert client.consume("acme", "api_calls").allowed
        assert client.prices()
        with pytest.raises(EntitlementNotFound):
            client.get("nobody")


def test_iam_is_enforced(team):
    """If the emulator ignored IAM, the other tests would not test the template's policies."""
    account, outputs = team.account, team.outputs()
    iam, policy = account.client("iam"), outputs["ReadCallerPolicyArn"]
    iam.create_user(UserName="reader")
    iam.attach_user_policy(UserName="reader", PolicyArn=policy)
    key = iam.create_access_key(UserName="reader")["AccessKey"]
    login = {"aws_access_key_id": key["AccessKeyId"]}
    login["aws_secret_access_key"] = key["SecretAccessKey"]
    functions, request = account.client("lambda", **login), '{"organization_id": "acme"}'
    try:
        assert b'"pro"' in (
            functions.invoke(FunctionName=f"{MAIN_STACK}-read", Payload=request)["Payload"].read()
        )
        with pytest.raises(ClientError, match="AccessDenied"):
            functions.invoke(FunctionName=f"{MAIN_STACK}-register", Payload=request)
    finally:
        iam.detach_user_policy(UserName="reader", PolicyArn=policy)


@pytest.fixture(scope="module")
def left_for_the_sweep(team):
    mark = "UPDATE entitlements.subscriptions SET unconfirmed_since = now() RETURNING id"
    assert team.account.sql("app", mark)


# Mark the subscription before this slow deploy, so that the scheduled sweep runs meanwhile and
# test_the_schedule_runs_the_sweep need not wait for it.
@pytest.mark.usefixtures("left_for_the_sweep")
def test_an_update_takes_a_feature_away_only_after_a_yes(team):
    team.edit("catalog.toml", 'features = ["export"]', 'features = ["themes"]')
    line = "! plans.pro.features: export -> none (organizations: 1 lose, 0 gain)"
    assert line in team.entitlements(
        "deploy", "--dry-run", env=credentials_with(team, "dry-run"), exits=3
    )
    assert line in team.entitlements("deploy", answers=["n"], exits=1)
    assert team.client().get("acme").features == ["export"]
    assert line in team.entitlements("deploy", "--yes", env=credentials_with(team, "deploy"))
    assert team.described()["StackStatus"] == "UPDATE_COMPLETE"
    assert team.client().get("acme").features == ["themes"]


def test_credentials_for_another_account_are_refused(team):
    """The emulator takes an access key of twelve digits as that account's."""
    said = team.entitlements("deploy", "--yes", env={"AWS_ACCESS_KEY_ID": "2" * 12}, exits=1)
    assert f"your credentials are for {'2' * 12}" in said


def test_a_failed_update_rolls_back_and_says_why(team):
    def answer():
        """Return acme's answer without `last_event_at`, which the sweep may change meanwhile."""
        return team.client().get("acme").model_dump(exclude={"last_event_at"})

    before = answer()
    team.json_from("credit", "acme", "api_calls", "5", "--reason", "A gift")
    team.edit("catalog.toml", 'api_calls = "month"', "# no quota")
    said = team.entitlements("deploy", "--yes", exits=1)
    team.edit("catalog.toml", "# no quota", 'api_calls = "month"')

    cause = said.partition("The deploy failed. ")[2]
    assert cause.startswith("Migrations: "), said
    assert "The quota 'api_calls' is gone from the catalog" in cause
    assert team.described()["StackStatus"] == "UPDATE_ROLLBACK_COMPLETE"
    assert answer() == before
    assert team.json_from("doctor")["healthy"]


def test_a_failed_first_deploy_removes_itself_with_its_database_and_says_why(account, new_team):
    team = new_team(FAILING_STACK)
    answers = {"region": "", "live": "n", "database": "dev", "parts": "", "alarms": "", "go": "y"}
    # A table of this name that is not ours makes the migrations fail.
    account.sql(RDS_DATABASE, "CREATE TABLE schema_migrations (version text)")
    try:
        said = team.entitlements("deploy", FAILING_STACK, answers=answers.values(), exits=1)
    finally:
        account.sql(RDS_DATABASE, "DROP TABLE schema_migrations")

    cause = said.partition("The deploy failed. ")[2]
    assert cause.startswith("Migrations: "), said
    assert "another application's schema_migrations" in cause
    assert (stacks_of(team), functions_of(team)) == ([], [])
    assert account.client("rds").describe_db_instances()["DBInstances"] == []
    groups = account.client("logs").describe_log_groups()["logGroups"]
    assert f"/aws/lambda/{FAILING_STACK}" not in [each["logGroupName"] for each in groups]


@pytest.mark.usefixtures("left_for_the_sweep")
def test_the_schedule_runs_the_sweep(team):
    eventually(lambda: not team.account.sql("app", UNCONFIRMED), 300)


def test_the_guard_watches_every_program(team):
    watched = {each["program"] for each in team.account.connections()}
    functions = {f"{MAIN_STACK}-{name}" for name in ("migrate", "admin", "webhook", "billing")}
    assert watched >= {"entitlements", "sam", "emulator", *functions}


def test_the_guard_stops_a_connection_and_writes_it_down(team, tmp_path):
    port, log = team.account.port, tmp_path / "connections"
    guard = {loopback_guard.FORBIDDEN_PORT: str(port), loopback_guard.LOG: str(log)}
    team.entitlements("doctor", "--stack", MAIN_STACK, env=guard, exits=1)
    refused = {"program": "entitlements", "address": f"127.0.0.1:{port}", "is_allowed": False}
    assert refused in connections_in(log)


@pytest.mark.parametrize("host", ["example.com", "192.0.2.1", "2001:db8::1", "0.0.0.0", "", None])
def test_the_guard_takes_no_other_host_for_loopback(host):
    assert not loopback_guard.is_loopback(host)


def test_destroy_takes_the_roles_and_leaves_the_data(team):
    """This deletes the shared stack, so it must come after the other tests that use it."""
    sql = team.account.sql
    assert sql("app", ROLES)
    said = team.entitlements("destroy", answers=[MAIN_STACK], env=credentials_with(team, "deploy"))
    assert "Organizations that are still paying: 1." in said
    assert f"{MAIN_STACK}/" not in prefixes_in_the_bucket(team)
    assert (stacks_of(team), functions_of(team), sql("app", ROLES)) == ([], [], [])
    assert sql("app", "SELECT count(*) FROM entitlements.organizations") == [(1,)]


def test_a_released_stack_with_its_own_database_is_upgraded_and_then_deleted(
    account, new_team, tmp_path
):
    team, checkout = new_team(RELEASED_STACK), check_out(LAST, tmp_path)
    (checkout / ".tools").symlink_to(ROOT / ".tools")
    account.authority.cert_pem.write_to_path(checkout / "layers/shared/ca.pem")
    team.sam("build", cwd=checkout)
    options = ("--stack-name", RELEASED_STACK, "--no-confirm-changeset", "--parameter-overrides")
    team.sam("deploy", *options, "Billing=true", "UnknownCustomers=ignore", cwd=checkout)
    assert "The stack has version 0.2.0." in team.connect()
    team.buy("acme", "pro")

    def what_must_survive():
        secrets = account.client("secretsmanager")
        arns = [each["ARN"] for each in secrets.list_secrets()["SecretList"]]
        stored = {arn: secrets.get_secret_value(SecretId=arn)["SecretString"] for arn in arns}
        audit = account.sql(RDS_DATABASE, "SELECT id, created_at FROM audit_logs")
        return stored, team.outputs() | {"Version": "any"}, dict(audit)

    before = what_must_survive()
    said = team.entitlements("deploy", RELEASED_STACK, "--yes")
    assert f"from version 0.2.0 to {__version__}" in said
    saved = tomllib.loads((team.folder / "entitlements.toml").read_text())[RELEASED_STACK]
    assert (saved.pop("account") in said, "No change of the catalog" in said) == (True, True)
    assert saved == {"region": "us-east-1", "Billing": True, "UnknownCustomers": "ignore"}
    for old, new in zip(before, what_must_survive(), strict=True):
        assert old
        assert old.items() <= new.items()
    assert team.json_from("doctor")["version"] == __version__
    team.buy("globex", "team")
    assert [team.client().get(each).plan for each in ("acme", "globex")] == ["pro", "team"]

    rds, instance = account.client("rds"), team.outputs()["DatabaseInstanceId"]
    (described,) = rds.describe_db_instances(DBInstanceIdentifier=instance)["DBInstances"]
    assert described["DeletionProtection"]
    assert "A final snapshot" in team.entitlements("destroy", answers=[RELEASED_STACK])
    left = prefixes_in_the_bucket(team)  # the release's own files went under samconfig's prefix
    assert (f"{RELEASED_STACK}/" in left, "entitlements/" in left) == (False, True)
    assert (stacks_of(team), functions_of(team)) == ([], [])
    assert rds.describe_db_instances()["DBInstances"] == []
