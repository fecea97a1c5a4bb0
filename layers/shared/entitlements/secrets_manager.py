"""GetSecretValue as one signed HTTPS request.

Building a boto3 client takes about as much CPU as the rest of the read function's cold start.
botocore's signer alone takes a quarter of that.
"""

import json
import os
import random
import re
import time
import urllib.error
import urllib.request
from http.client import HTTPException
from typing import Any, NamedTuple

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest

from entitlements.errors import ConfigurationError, SecretsUnavailable

ATTEMPTS = 2
WAIT_SECONDS = 2
LONGEST_PAUSE_SECONDS = 1.0  # as in botocore, before the second attempt

_COMMERCIAL_REGION = re.compile(r"(us|eu|ap|sa|ca|me|af|il|mx)-[a-z]+-\d+")
_ENDPOINT_SWITCHES = (
    "AWS_USE_FIPS_ENDPOINT",
    "AWS_USE_DUALSTACK_ENDPOINT",
    "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS",
)
_TRANSIENT = re.compile(r"Throttl|TooManyRequests|LimitExceeded|RequestTimeout")


class _Credentials(NamedTuple):
    access_key: str
    secret_key: str
    token: str | None


class _Failure(NamedTuple):
    code: str
    message: str = ""
    is_transient: bool = True


def get_secret(secret_id: str, what: str) -> str:
    """Fetch a secret's text. `what` describes the secret in an error."""
    request = _signed_request(secret_id)
    for attempt in range(ATTEMPTS):
        if attempt:
            time.sleep(random.uniform(0, LONGEST_PAUSE_SECONDS))
        try:
            with urllib.request.urlopen(request, timeout=WAIT_SECONDS) as response:
                return str(json.load(response).get("SecretString", ""))
        except urllib.error.HTTPError as refusal:
            failure = _refused(refusal)
        except (OSError, HTTPException, ValueError) as error:
            failure = _Failure(type(error).__name__)
        if not failure.is_transient:
            break
    raise _error(failure, what, secret_id)


def _error(failure: _Failure, what: str, secret_id: str) -> ConfigurationError:
    """Build the error.

    The secret's name and AWS's message go only into the log, not to a caller of the webhook or the
    HTTP API.
    """
    name = f"The secret is {secret_id.rpartition(':')[2]}."
    if failure.code == "ResourceNotFoundException":
        return ConfigurationError(f"Secrets Manager does not hold {what} yet.").with_details(name)
    text = f"Could not read {what} from Secrets Manager ({failure.code})."
    words = re.sub(r"arn:[^\s\"']+", "<ARN>", failure.message)
    details = f"{name} {words}".strip()
    if not failure.is_transient and (
        failure.code == "DecryptionFailure" or "KMS" in failure.message
    ):
        advice = "Keep the secret under Secrets Manager's default key."
        return ConfigurationError(f"{text} {advice}").with_details(details)
    return SecretsUnavailable(text).with_details(details)


def _signed_request(secret_id: str) -> urllib.request.Request:
    region = _region(secret_id)
    url = _endpoint(region)
    body = json.dumps({"SecretId": secret_id}).encode()
    headers = {
        "Content-Type": "application/x-amz-json-1.1",
        "X-Amz-Target": "secretsmanager.GetSecretValue",
    }
    request = AWSRequest("POST", url, headers, data=body)
    SigV4Auth(_credentials(), "secretsmanager", region).add_auth(request)
    return urllib.request.Request(url, body, dict(request.headers))


def _endpoint(region: str) -> str:
    """Return the endpoint's URL.

    Unusual regions and settings are left to botocore, which is slow.
    """
    if not any(os.getenv(name, "").lower() == "true" for name in _ENDPOINT_SWITCHES):
        if url := os.getenv("AWS_ENDPOINT_URL_SECRETS_MANAGER") or os.getenv("AWS_ENDPOINT_URL"):
            return url
        if _COMMERCIAL_REGION.fullmatch(region):
            return f"https://secretsmanager.{region}.amazonaws.com"
    from botocore import UNSIGNED
    from botocore.config import Config
    from botocore.session import Session

    config = Config(signature_version=UNSIGNED)  # so that it does not look for credentials
    return str(Session().create_client("secretsmanager", region, config=config).meta.endpoint_url)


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


def _refused(refusal: urllib.error.HTTPError) -> _Failure:
    with refusal:
        try:
            body = json.load(refusal)
            code = str(body["__type"]).rpartition("#")[2]
            message = str(body.get("message") or body.get("Message") or "")
        except (OSError, HTTPException, ValueError, LookupError, TypeError):
            code, message = f"HTTP {refusal.code}", ""
    is_transient = refusal.code == 429 or refusal.code >= 500 or bool(_TRANSIENT.search(code))
    return _Failure(code, message, is_transient)
