"""GetSecretValue as one signed HTTPS request.

Building a boto3 client takes about as much CPU as the rest of the read function's cold start.
botocore's signer alone takes a quarter of that.
"""

import json
import os
import urllib.error
import urllib.request
from http.client import HTTPException
from typing import Any, NamedTuple

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest

from entitlements.errors import ConfigurationError, SecretsUnavailable

ATTEMPTS = 2
WAIT_SECONDS = 2


class _Credentials(NamedTuple):
    access_key: str
    secret_key: str
    token: str | None


def get_secret(secret_id: str, what: str) -> str:
    """`what` names the secret in an error."""
    request, problem = _signed_request(secret_id), ""
    for _ in range(ATTEMPTS):
        try:
            with urllib.request.urlopen(request, timeout=WAIT_SECONDS) as response:
                return str(json.load(response).get("SecretString", ""))
        except urllib.error.HTTPError as refusal:
            problem = _error_code(refusal)
            if problem == "ResourceNotFoundException":
                raise ConfigurationError(f"Secrets Manager does not hold {what} yet.") from None
        except (OSError, HTTPException, ValueError) as error:
            problem = type(error).__name__
    raise SecretsUnavailable(f"Could not read {what} from Secrets Manager ({problem}).")


def _signed_request(secret_id: str) -> urllib.request.Request:
    region = _region(secret_id)
    domain = "amazonaws.com.cn" if region.startswith("cn-") else "amazonaws.com"
    url = (
        os.getenv("AWS_ENDPOINT_URL_SECRETS_MANAGER")
        or os.getenv("AWS_ENDPOINT_URL")
        or f"https://secretsmanager.{region}.{domain}"
    )
    body = json.dumps({"SecretId": secret_id}).encode()
    headers = {
        "Content-Type": "application/x-amz-json-1.1",
        "X-Amz-Target": "secretsmanager.GetSecretValue",
    }
    request = AWSRequest("POST", url, headers, data=body)
    SigV4Auth(_credentials(), "secretsmanager", region).add_auth(request)
    return urllib.request.Request(url, body, dict(request.headers))


def _region(secret_id: str) -> str:
    if secret_id.startswith("arn:"):
        return secret_id.split(":")[3]
    if region := os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION"):
        return region
    raise ConfigurationError("A secret is given by its name, and AWS_REGION is not set.")


def _credentials() -> Any:
    """Lambda puts the role's credentials into the environment. Elsewhere, boto3 looks for them."""
    key, secret = os.getenv("AWS_ACCESS_KEY_ID"), os.getenv("AWS_SECRET_ACCESS_KEY")
    if key and secret:
        return _Credentials(key, secret, os.getenv("AWS_SESSION_TOKEN") or None)
    import boto3

    if found := boto3.Session().get_credentials():
        return found.get_frozen_credentials()
    raise ConfigurationError("There are no AWS credentials with which to read Secrets Manager.")


def _error_code(refusal: urllib.error.HTTPError) -> str:
    with refusal:
        try:
            return str(json.load(refusal)["__type"]).rpartition("#")[2]
        except (OSError, ValueError, LookupError, TypeError):
            return f"HTTP {refusal.code}"
