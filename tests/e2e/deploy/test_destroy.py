"""`outputs` and `destroy`, on moto.

tests/release/test_rehearsal.py destroys fully deployed stacks, with their databases.
"""

import json
from types import SimpleNamespace

import pytest
from botocore.exceptions import ClientError

from entitlements_tools.deploy import artifacts, destroy
from entitlements_tools.deploy.login import Login
from tests.support.command import entitlements

BUCKET = "sams-bucket"
OUR_TEMPLATE = b"Outputs: {StripeSigningSecretArn: {}}"
KEYS = ["entitlements-dev/a", "entitlements/a", "entitlements/a.template", "other/a.template"]


@pytest.fixture
def stack_names(aws, project, create_our_stack, monkeypatch):
    """Create our stack with two files in SAM's bucket. Return a function that lists all stacks."""
    monkeypatch.setattr(destroy, "POLL_SECONDS", 0)
    create_our_stack()
    create_stack(aws, artifacts.SAM_MANAGED_STACK, SourceBucket=BUCKET)
    aws("s3").create_bucket(Bucket=BUCKET)
    aws("s3").put_bucket_versioning(Bucket=BUCKET, VersioningConfiguration={"Status": "Enabled"})
    for key in KEYS:
        aws("s3").put_object(
            Bucket=BUCKET, Key=key, Body=OUR_TEMPLATE * key.startswith("entitlements/")
        )
    return lambda: [each["StackName"] for each in aws("cloudformation").describe_stacks()["Stacks"]]


def create_stack(aws, name, protected=False, **outputs):
    template = {
        "Resources": {"Topic": {"Type": "AWS::SNS::Topic"}},
        "Outputs": {name: {"Value": value} for name, value in outputs.items()},
    }
    aws("cloudformation").create_stack(
        StackName=name, TemplateBody=json.dumps(template), EnableTerminationProtection=protected
    )


def keys_in_bucket(aws):
    return sorted(e["Key"] for e in aws("s3").list_object_versions(Bucket=BUCKET)["Versions"])


def run(project, *arguments, typed="entitlements\n"):
    done = entitlements(*arguments, cwd=project, typed=typed)
    return done.returncode, done.stdout + done.stderr


def test_outputs(project, stack_names):
    assert run(project, "outputs", "WebhookUrl") == (0, "x\n")
    assert json.loads(run(project, "outputs", "--json")[1]) == {
        "StripeSigningSecretArn": "x",
        "WebhookUrl": "x",
    }
    assert "It has: StripeSigningSecretArn, WebhookUrl" in run(project, "outputs", "ApiUrl")[1]
    assert "no stack other in us-east-1" in run(project, "outputs", "--stack", "other")[1]


def test_it_needs_the_name_and_deletes_only_its_own_files(aws, project, stack_names):
    for typed in ("", "y\n"):
        assert (
            run(project, "destroy", typed=typed)[0],
            len(stack_names()),
            keys_in_bucket(aws),
        ) == (1, 2, KEYS)
    aws("s3").put_object(Bucket=BUCKET, Key="entitlements/a", Body=b"a second version")
    code, said = run(project, "destroy")
    assert (code, "could not check whether customers are still paying" in said) == (0, True)
    assert (stack_names(), keys_in_bucket(aws)) == (
        [artifacts.SAM_MANAGED_STACK],
        [KEYS[0], KEYS[-1]],
    )
    assert run(project, "destroy", typed="")[0] == 0


def test_files_that_another_stack_uses_stay(aws, project, stack_names):
    create_stack(aws, "staging", Code=f"s3://{BUCKET}/entitlements/a")
    assert "the stack staging may use them" in run(project, "destroy")[1]
    assert ("entitlements" in stack_names(), keys_in_bucket(aws)) == (False, KEYS)


def test_after_an_interruption_it_can_be_run_again(aws, project, stack_names, monkeypatch):
    def interrupt(seconds):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(destroy, "time", SimpleNamespace(sleep=interrupt))
        assert "Running this again is safe" in run(project, "destroy")[1]
    assert (keys_in_bucket(aws), run(project, "destroy")[0], len(keys_in_bucket(aws))) == (
        KEYS,
        0,
        2,
    )


def test_what_would_stop_it_halfway_is_refused_first(aws, project, stack_names):
    statement = {"Effect": "Allow", "Action": "lambda:InvokeFunction", "Resource": "*"}
    document = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
    arn = aws("iam").create_policy(PolicyName="read", PolicyDocument=document)["Policy"]["Arn"]
    aws("iam").create_user(UserName="shop")
    aws("iam").attach_user_policy(UserName="shop", PolicyArn=arn)
    ours = {"WebhookUrl": "x", "StripeSigningSecretArn": "x"}
    create_stack(aws, "used", **ours, ReadCallerPolicyArn=arn)
    create_stack(aws, "guarded", protected=True, **ours)
    create_stack(aws, "foreign")
    for name, words in (
        ("used", "attached: shop"),
        ("guarded", "termination protection"),
        ("foreign", "belongs to something else"),
    ):
        assert (
            words in run(project, "destroy", name, typed=f"{name}\n")[1],
            name in stack_names(),
        ) == (
            True,
            True,
        )


def test_another_applications_files_and_pending_stack_stay(aws, project, stack_names):
    assert "nothing of it to delete" in run(project, "destroy", "other", typed="other\n")[1]
    template = {"Resources": {"Topic": {"Type": "AWS::SNS::Topic"}}}
    aws("cloudformation").create_change_set(
        StackName="other",
        ChangeSetName="first",
        ChangeSetType="CREATE",
        TemplateBody=json.dumps(template),
    )
    assert "belongs to something else" in run(project, "destroy", "other", typed="other\n")[1]
    assert "the stack other may use them" in run(project, "destroy")[1]
    assert ("other" in stack_names(), keys_in_bucket(aws)) == (True, KEYS)


@pytest.fixture
def add_instance(aws, stack_names, monkeypatch):
    """Create the stack's own RDS instance, `live`. Return a function that adds another.

    All of the instances share one subnet group.
    """
    subnets = [each["SubnetId"] for each in aws("ec2").describe_subnets()["Subnets"]]
    group = {"DBSubnetGroupName": "ours"}
    aws("rds").create_db_subnet_group(**group, DBSubnetGroupDescription="-", SubnetIds=subnets)
    monkeypatch.setattr(destroy.Destroy, "_db_instances", ["live"])

    def add(id):
        terms = {"Engine": "postgres", "DBInstanceClass": "db.t4g.micro", **group}
        aws("rds").create_db_instance(DBInstanceIdentifier=id, DeletionProtection=True, **terms)

    add("live")
    return add


def test_an_instance_that_a_restore_has_left_is_named_first(project, stack_names, add_instance):
    add_instance("former")
    assert "The instance former" in run(project, "destroy")[1]
    assert "entitlements" in stack_names()


def test_a_deletion_that_never_began_leaves_the_protection(aws, project, add_instance, monkeypatch):
    def deny(**_):
        raise ClientError({"Error": {"Code": "AccessDenied"}}, "DeleteStack")

    login = Login(None, "us-east-1")
    login.session.events.register("before-call.cloudformation.DeleteStack", deny)
    monkeypatch.setattr(Login, "for_stack", lambda *_: login)
    assert "AccessDenied" in run(project, "destroy")[1]
    assert aws("rds").describe_db_instances()["DBInstances"][0]["DeletionProtection"]
