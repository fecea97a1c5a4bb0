"""Finding a failure's first cause among CloudFormation's events."""

from datetime import UTC, datetime
from types import SimpleNamespace

import boto3
from botocore.stub import Stubber

from entitlements_tools.deploy.cloudformation import CloudFormation

STACK = "AWS::CloudFormation::Stack"


def at(second):
    return datetime.fromtimestamp(second, UTC)


def events(*oldest_first):
    return {
        "StackEvents": [
            {"StackId": "id", "EventId": "id", "StackName": "name", "Timestamp": at(second)}
            | {"LogicalResourceId": name, "PhysicalResourceId": f"arn:{name}", "ResourceType": kind}
            | {"ResourceStatus": "CREATE_FAILED", "ResourceStatusReason": reason}
            for second, name, kind, reason in reversed(oldest_first)
        ]
    }


def test_it_is_found_inside_a_nested_stack_of_a_stack_that_has_deleted_itself():
    client = boto3.client("cloudformation")
    deleted = [
        {
            "StackId": id,
            "StackName": "mine",
            "CreationTime": at(n),
            "StackStatus": "DELETE_COMPLETE",
        }
        for n, id in enumerate(("arn:earlier", "arn:mine"))
    ]
    outer = events(
        (5, "Migrations", "Custom::Migrations", "A failure of an earlier deploy"),
        (21, "Logs", "AWS::Logs::LogGroup", "Resource creation cancelled"),
        (22, "Database", STACK, "Embedded stack was not successfully created"),
        (23, "mine", STACK, "The following resource(s) failed to create: [Database]"),
    )
    inner = events(
        (19, "Proxy", "AWS::RDS::DBProxy", "RDS Proxy is not available in this zone"),
        (20, "Database", STACK, "The following resource(s) failed to create: [Proxy]"),
    )
    with Stubber(client) as stub:
        stub.add_client_error("describe_stacks", "ValidationError", "Stack mine does not exist")
        stub.add_response("list_stacks", {"StackSummaries": deleted})
        stub.add_response("describe_stack_events", outer, {"StackName": "arn:mine"})
        stub.add_response("describe_stack_events", inner, {"StackName": "arn:Database"})
        cloudformation = CloudFormation(SimpleNamespace(client=lambda name: client), "mine")
        cause = cloudformation.first_cause(at(10))
    assert cause == "Database/Proxy: RDS Proxy is not available in this zone"
