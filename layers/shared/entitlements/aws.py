"""AWS clients with short timeouts. botocore's default is 60 s for each of several attempts."""

from typing import Any

import boto3
from botocore.config import Config


def aws_client(service: Any) -> Any:
    config = Config(
        connect_timeout=1,
        read_timeout=2,
        retries={"mode": "standard", "total_max_attempts": 2},
    )
    return boto3.Session().client(service, config=config)
