"""Whether the configured bus exists. EventBridge answers 200 to events for one that does not."""

from botocore.exceptions import ClientError

from entitlements.aws import aws_client


def bus_exists(name: str) -> bool:
    try:
        aws_client("events").describe_event_bus(Name=name)
    except ClientError as error:
        if error.response["Error"]["Code"] == "ResourceNotFoundException":
            return False
        raise
    return True
