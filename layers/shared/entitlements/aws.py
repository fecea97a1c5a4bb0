"""AWS clients whose waits are short. botocore's own default is 60 s, several times over."""

from typing import Any

import boto3
from botocore.config import Config


def aws_client(service: Any, read_seconds: float = 2, attempts: int = 2) -> Any:
    config = Config(
        connect_timeout=1,
        read_timeout=read_seconds,
        retries={"mode": "standard", "total_max_attempts": attempts},
    )
    return boto3.Session().client(service, config=config)
