"""What CloudFormation knows of a stack: its parameters, its state, and why a deploy failed."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import boto3
from botocore.exceptions import BotoCoreError, ClientError

from entitlements_tools.deploy.parameters import Values
from entitlements_tools.errors import ToolError

Json = dict[str, Any]

_RECOVERY_COMMANDS = {
    "UPDATE_ROLLBACK_FAILED": "aws cloudformation continue-update-rollback --stack-name",
    "UPDATE_FAILED": "aws cloudformation rollback-stack --stack-name",
    # A stack in one of these states was never fully created, or is partly deleted.
    **dict.fromkeys(
        ("CREATE_FAILED", "ROLLBACK_FAILED", "ROLLBACK_COMPLETE", "DELETE_FAILED"),
        "entitlements destroy",
    ),
}


def outputs_of(described: Json) -> Values:
    return {each["OutputKey"]: each["OutputValue"] for each in described.get("Outputs", [])}


class StackDescription(NamedTuple):
    """The parameters and outputs that a deployed stack has now."""

    parameters: Values
    outputs: Values

    @classmethod
    def parse(cls, described: Json) -> "StackDescription":
        """Read a stack from DescribeStacks' answer. Raise if it belongs to another application.

        A stack whose creation failed has no outputs, so ours is also recognized by its parameters.
        """
        given = {e["ParameterKey"]: e["ParameterValue"] for e in described.get("Parameters", [])}
        outputs = outputs_of(described)
        has_our_outputs = {"WebhookUrl", "StripeSigningSecretArn"} <= outputs.keys()
        if not (has_our_outputs or {"StripeLivemode", "UnknownCustomers"} <= given.keys()):
            name = described["StackName"]
            raise ToolError(f"The stack {name} belongs to something else. Choose another name.")
        return cls(given, outputs)

    @property
    def version(self) -> str:
        return self.outputs.get("Version", "0.1.0")  # version 0.1.0 had no such output


class CloudFormation:
    def __init__(self, session: boto3.Session, stack: str) -> None:
        try:
            self._client, self._stack = session.client("cloudformation"), stack
        except BotoCoreError as error:
            raise ToolError(f"AWS is not set up: {error}") from None

    def deployed(self) -> StackDescription | None:
        """Describe the stack, or return None if there is none. Raise if it cannot be updated."""
        found = self.describe()
        # A stack under review is only a change set that has never been executed.
        if found is None or found["StackStatus"] == "REVIEW_IN_PROGRESS":
            return None
        name, status = self._stack, found["StackStatus"]
        if status.endswith("IN_PROGRESS"):
            raise ToolError(f"The stack {name} is {status}. Wait until that has ended.")
        if status in _RECOVERY_COMMANDS:
            step = _RECOVERY_COMMANDS[status]
            raise ToolError(
                f"The stack {name} is {status}, and cannot be updated. Fix the cause that its "
                f"events name, then run `{step} {name}`."
            )
        return StackDescription.parse(found)

    def status(self) -> str | None:
        found = self.describe()
        return found["StackStatus"] if found else None

    def last_event_at(self) -> datetime | None:
        """Return the time of the stack's last event, also if the stack has been deleted."""
        with suppress(BotoCoreError, ClientError):  # the time only helps to explain a failure
            if id := self._newest_stack_id():
                return next((each["Timestamp"] for each in self._events(id, None)), None)
        return None

    def first_cause(self, since: datetime | None) -> str | None:
        """Return the first resource that failed after `since` and its reason, or None."""
        with suppress(BotoCoreError, ClientError):
            if id := self._newest_stack_id():
                return self._first_cause(id, since)
        return None

    def _first_cause(self, stack_id: str, since: datetime | None) -> str | None:
        for event in reversed(list(self._events(stack_id, since))):
            reason, id = event.get("ResourceStatusReason") or "", event.get("PhysicalResourceId")
            is_a_failure = event["ResourceStatus"].endswith("_FAILED")
            # A cancelled resource is only a consequence of another resource's failure.
            if not is_a_failure or reason.endswith("cancelled"):
                continue
            is_nested = event["ResourceType"] == "AWS::CloudFormation::Stack" and id != stack_id
            if is_nested and id and (inner := self._first_cause(id, since)):
                return f"{event['LogicalResourceId']}/{inner}"
            return f"{event['LogicalResourceId']}: {reason}"
        return None

    def _events(self, stack_id: str, since: datetime | None) -> Iterator[Json]:
        """Yield the stack's events after `since`, newest first."""
        pages = self._client.get_paginator("describe_stack_events").paginate(StackName=stack_id)
        for event in (each for page in pages for each in page["StackEvents"]):
            if since and event["Timestamp"] <= since:
                return
            yield event

    def _newest_stack_id(self) -> str | None:
        """Return the id of the newest stack of this name, even if it has been deleted.

        A first deploy that fails deletes its stack, and the events of a deleted stack can be read
        only by its id.
        """
        if found := self.describe():
            return str(found["StackId"])
        pages = self._client.get_paginator("list_stacks").paginate()
        listed = (each for page in pages for each in page["StackSummaries"])
        named = [each for each in listed if each["StackName"] == self._stack]
        return max(named, key=lambda each: each["CreationTime"])["StackId"] if named else None

    def describe(self) -> Json | None:
        try:
            found: Json = self._client.describe_stacks(StackName=self._stack)["Stacks"][0]
        except (BotoCoreError, ClientError) as error:
            is_refused = (
                isinstance(error, ClientError)
                and error.response["Error"]["Code"] == "ValidationError"
            )
            if is_refused and "does not exist" in str(error):
                return None
            raise ToolError(f"Could not read the stack {self._stack}: {error}") from None
        return None if found["StackStatus"] == "DELETE_COMPLETE" else found
