"""The AWS credentials and region that a command works with. They are looked up once."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import boto3
import botocore.session
from botocore.exceptions import BotoCoreError, ClientError, SSOError, TokenRetrievalError

from entitlements_tools.deploy import stacks_file
from entitlements_tools.errors import ToolError


class Login:
    def __init__(self, profile: str | None, region: str | None = None) -> None:
        """Raise if there are no usable credentials. A profile with MFA asks for its code now."""
        self.profile, self._core = profile, botocore.session.Session()
        with self._as_tool_error():
            # The AWS CLI prefers AWS_REGION to AWS_DEFAULT_REGION, but botocore reads only the
            # latter.
            self.session = boto3.Session(
                botocore_session=self._core,
                profile_name=profile,
                region_name=region or os.getenv("AWS_REGION") or None,
            )
            credentials = self.session.get_credentials()
            if credentials is None:
                raise ToolError(
                    "AWS is not set up: it has no credentials. Log in, or give --profile."
                )
            credentials.get_frozen_credentials()

    @classmethod
    def for_stack(cls, stack: str, profile: str | None, region: str | None) -> "Login":
        """Log in for a stack, by default in the region that entitlements.toml gives it.

        Raise if that file names another account than the credentials belong to.
        """
        login = cls(profile, region or stacks_file.region_of(stack))
        if (wanted := stacks_file.account_of(stack)) and wanted != login.account:
            raise ToolError(
                f"{stack} is in the account {wanted}, as {stacks_file.STACKS_FILE} says, but your "
                f"credentials are for {login.account}. Log in to that account, or give --profile."
            )
        return login

    def use_region(self, region: str) -> None:
        self._core.set_config_variable("region", region)

    @cached_property
    def account(self) -> str:
        with self._as_tool_error():
            return str(self.session.client("sts").get_caller_identity()["Account"])

    def credentials_for_sam(self) -> dict[str, str]:
        """Return the credentials as environment variables if SAM would ask for MFA again.

        Otherwise return no variables. SAM then logs in by itself, and so can renew its credentials
        during a long deploy.
        """
        credentials = self.session.get_credentials()
        if not (credentials and credentials.method == "assume-role" and self._asks_for_a_code()):
            return {}
        with self._as_tool_error():
            frozen = credentials.get_frozen_credentials()
        return {
            "AWS_ACCESS_KEY_ID": str(frozen.access_key),
            "AWS_SECRET_ACCESS_KEY": str(frozen.secret_key),
            "AWS_SESSION_TOKEN": str(frozen.token),
        }

    def _asks_for_a_code(self) -> bool:
        profiles, name = dict(self._core.full_config["profiles"]), self.session.profile_name
        while profile := profiles.pop(name, None):
            if "mfa_serial" in profile:
                return True
            name = profile.get("source_profile")
        return False

    @contextmanager
    def _as_tool_error(self) -> Iterator[None]:
        try:
            yield
        except (SSOError, TokenRetrievalError) as error:
            option = f" --profile {self.profile}" if self.profile else ""
            raise ToolError(
                f"You are not logged in. Run `aws sso login{option}`. {error}"
            ) from None
        except EOFError:
            raise ToolError(
                "This profile needs an MFA code, and nothing could ask for it."
            ) from None
        except ClientError as error:
            raise ToolError(f"AWS rejected your credentials: {error}") from None
        except BotoCoreError as error:
            raise ToolError(f"AWS is not set up: {error}") from None
