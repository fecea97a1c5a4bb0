"""Reads and stores a deployed stack's Stripe secrets, which it finds through its outputs."""

from collections.abc import Iterator
from contextlib import contextmanager

import boto3
from botocore.exceptions import BotoCoreError, ClientError

from entitlements_tools.errors import ToolError

API_KEY, SIGNING_SECRET = "StripeApiKeyArn", "StripeSigningSecretArn"
BILLING_KEY = "StripeBillingKeyArn"


class StackSecrets:
    def __init__(self, session: boto3.Session, name: str) -> None:
        with _as_tool_error(f"read the stack {name}"):
            (stack,) = session.client("cloudformation").describe_stacks(StackName=name)["Stacks"]
        self._outputs = {
            each["OutputKey"]: each["OutputValue"] for each in stack.get("Outputs", [])
        }
        if not {"WebhookUrl", API_KEY, SIGNING_SECRET} <= self._outputs.keys():
            raise ToolError(
                f"The stack {name} is {stack['StackStatus']} and lacks this service's outputs. "
                "Finish the deploy first, or check the name."
            )
        given = {
            each["ParameterKey"]: each["ParameterValue"] for each in stack.get("Parameters", [])
        }
        self.name = name
        self.is_live: bool = given.get("StripeLivemode") == "true"
        self.webhook_url: str = self._outputs["WebhookUrl"]
        self.has_billing = BILLING_KEY in self._outputs
        self._secrets = session.client("secretsmanager")

    def secret(self, output: str) -> str | None:
        """Return the stored value, or None if nothing has been stored yet."""
        with _as_tool_error(f"read the secret of {output}"):
            try:
                found = self._secrets.get_secret_value(SecretId=self._outputs[output])
            except self._secrets.exceptions.ResourceNotFoundException:
                return None
        return found.get("SecretString", "").strip() or None

    def store(self, output: str, value: str) -> None:
        with _as_tool_error(f"store the secret of {output}"):
            self._secrets.put_secret_value(SecretId=self._outputs[output], SecretString=value)


@contextmanager
def _as_tool_error(what: str) -> Iterator[None]:
    try:
        yield
    except (BotoCoreError, ClientError) as error:
        raise ToolError(f"Could not {what}: {error}") from None
