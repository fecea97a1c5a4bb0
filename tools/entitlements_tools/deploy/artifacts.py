"""A stack's files in SAM's bucket, which keeps every version of each."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import boto3
from botocore.exceptions import ClientError

from entitlements_tools.deploy.cloudformation import CloudFormation, outputs_of

SAM_MANAGED_STACK = "aws-sam-cli-managed-default"
MOST_DELETIONS_PER_CALL = 1000


class Artifacts:
    def __init__(self, session: boto3.Session, stack: str) -> None:
        self._session, self._stack, self._s3 = session, stack, session.client("s3")
        described = CloudFormation(session, SAM_MANAGED_STACK).describe()
        self._bucket = outputs_of(described or {}).get("SourceBucket")
        self.place = f"s3://{self._bucket}/{stack}/"

    def versions(self) -> list[dict[str, Any]]:
        if self._bucket is None:
            return []
        pages = self._s3.get_paginator("list_object_versions")
        return [
            {"Key": each["Key"], "VersionId": each["VersionId"]}
            for page in pages.paginate(Bucket=self._bucket, Prefix=f"{self._stack}/")
            for each in (*page.get("Versions", ()), *page.get("DeleteMarkers", ()))
        ]

    def are_ours(self) -> bool:
        """Return whether one of the files is a template of this service.

        Once the stack is deleted, nothing else shows which application uploaded them.
        """
        for version in filter(_is_a_template, self.versions()):
            with suppress(ClientError):  # a delete marker has no body
                found = self._s3.get_object(Bucket=str(self._bucket), **version)
                if b"StripeSigningSecretArn" in found["Body"].read():
                    return True
        return False

    def other_stack_using_them(self) -> str | None:
        """Return the name of another stack that uses these files or cannot be checked, if any.

        Stacks that were deployed with SAM directly can share an S3 prefix, and equal files are then
        stored only once.
        """
        cloudformation = self._session.client("cloudformation")
        for name, status in self._other_stacks():
            if status == "REVIEW_IN_PROGRESS":  # it has no template yet, only change sets
                return name
            try:
                template = cloudformation.get_template(StackName=name)["TemplateBody"]
            except ClientError:
                return name
            if f"{self._bucket}/{self._stack}/" in json.dumps(template, default=str):
                return name
        return None

    def delete(self) -> None:
        # Delete the templates last, so that `are_ours` still works after an interruption.
        versions = sorted(self.versions(), key=_is_a_template)
        for start in range(0, len(versions), MOST_DELETIONS_PER_CALL):
            some: Any = {"Objects": versions[start : start + MOST_DELETIONS_PER_CALL]}
            answer = self._s3.delete_objects(Bucket=str(self._bucket), Delete=some)
            for error in answer.get("Errors", ()):
                raise ClientError({"Error": error}, "DeleteObjects")

    def _other_stacks(self) -> Iterator[tuple[str, str]]:
        for page in self._session.client("cloudformation").get_paginator("list_stacks").paginate():
            for each in page["StackSummaries"]:
                name, status = each["StackName"], each["StackStatus"]
                is_another = name not in (self._stack, SAM_MANAGED_STACK) and not each.get(
                    "ParentId"
                )
                if is_another and status != "DELETE_COMPLETE":
                    yield name, status


def _is_a_template(version: dict[str, Any]) -> bool:
    return str(version["Key"]).endswith(".template")
