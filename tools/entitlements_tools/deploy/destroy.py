"""Deletes a stack. Each step can be repeated, so that an interrupted run can be finished."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial

from botocore.exceptions import BotoCoreError, ClientError

from entitlements.errors import EntitlementsError, InvalidRequest
from entitlements.runtime import WAKE_UP
from entitlements_tools.deploy.artifacts import Artifacts
from entitlements_tools.deploy.census import Census
from entitlements_tools.deploy.cloudformation import CloudFormation, Json, StackDescription
from entitlements_tools.deploy.login import Login
from entitlements_tools.deploy.steps import confirm_by_name
from entitlements_tools.errors import ToolError

POLL_SECONDS = 5
_RETRY_ADVICE = "Running this again is safe, and goes on from there."


class Destroy:
    def __init__(self, login: Login, stack: str, say: Callable[[str], None]) -> None:
        self._login, self._session, self._stack, self._say = login, login.session, stack, say
        self._cloudformation = CloudFormation(self._session, stack)

    def run(self) -> None:
        try:
            self._run()
        except (BotoCoreError, ClientError) as error:
            raise ToolError(f"Could not destroy {self._stack}: {error} {_RETRY_ADVICE}") from None

    def _run(self) -> None:
        stack, described = self._stack, self._cloudformation.describe()
        where = f"{stack} in {self._session.region_name}, in the account {self._login.account}"
        files = Artifacts(self._session, stack)
        deployed = self._check_deletable(described, files) if described else None
        count = len(files.versions())
        other_stack = files.other_stack_using_them() if count else None
        if deployed is None and (other_stack or not files.are_ours()):
            self._say(f"There is no stack {where}, and nothing of it to delete.")
            return

        deleted, kept = (
            (list(self._what_is_deleted(deployed)), list(self._what_is_kept(deployed)))
            if deployed
            else ([], [])
        )
        if other_stack:
            kept.append(
                f"The files in {files.place}, because the stack {other_stack} may use them."
            )
        elif count:
            deleted.append(f"Its files in {files.place}, with all their versions ({count:,}).")
        self._say(f"This deletes {where}:")
        self._say("\n".join(f"  {each}" for each in deleted))
        if kept:
            self._say("\n".join(["This stays:", *(f"  {each}" for each in kept)]))
        if deployed and deployed.outputs and (warning := self._paying_customers_warning()):
            self._say(f"Warning: {warning}")
        confirm_by_name(stack, "To go on, type the stack's name", "Nothing was deleted.")

        try:
            if described:
                self._delete(described)
            if not other_stack:
                files.delete()
        except KeyboardInterrupt:
            raise ToolError(
                f"Stopped. CloudFormation finishes what it has begun. {_RETRY_ADVICE}"
            ) from None
        self._say(f"{stack} is deleted.")
        for id in self._snapshots() if described else ():
            self._say(f"The snapshot {id} stays, and is billed until you delete it.")

    def _check_deletable(self, described: Json, files: Artifacts) -> StackDescription:
        """Describe the stack. Raise if something would stop its deletion halfway."""
        stack, status = self._stack, described["StackStatus"]
        # A stack under review is only a change set, with neither parameters nor resources.
        if status == "REVIEW_IN_PROGRESS" and files.are_ours():
            return StackDescription({}, {})
        deployed = StackDescription.parse(described)
        if status.endswith("IN_PROGRESS") and status != "DELETE_IN_PROGRESS":
            raise ToolError(f"The stack {stack} is {status}. Wait until that has ended.")
        if described.get("EnableTerminationProtection"):
            raise ToolError(f"The stack {stack} has termination protection. Switch that off first.")
        if users := sorted(set(self._users_of_its_policies(deployed))):
            raise ToolError(
                f"These still have the stack's caller policies attached: {', '.join(users)}. Their "
                "gates would fail, and IAM deletes no policy that is attached. Detach them first."
            )
        if others := self._others_in_its_subnet_group():
            raise ToolError(
                f"The instance {others[0]}, which a restore may have left, uses the stack's subnet "
                "group, so the deletion would fail halfway. Delete it first, with a final snapshot."
            )
        return deployed

    def _others_in_its_subnet_group(self) -> list[str]:
        if not self._db_instances:
            return []
        groups = {
            each["DBInstanceIdentifier"]: each.get("DBSubnetGroup", {}).get("DBSubnetGroupName")
            for page in self._session.client("rds")
            .get_paginator("describe_db_instances")
            .paginate()
            for each in page["DBInstances"]
        }
        ours = {groups.get(id) for id in self._db_instances} - {None}
        return [
            id for id, group in groups.items() if group in ours and id not in self._db_instances
        ]

    def _users_of_its_policies(self, deployed: StackDescription) -> Iterator[str]:
        iam = self._session.client("iam")
        for arn in (v for name, v in deployed.outputs.items() if name.endswith("CallerPolicyArn")):
            with suppress(iam.exceptions.NoSuchEntityException):
                found: Json = iam.list_entities_for_policy(PolicyArn=arn)
                for kind in ("Role", "User", "Group"):
                    yield from (each[f"{kind}Name"] for each in found[f"Policy{kind}s"])

    def _what_is_deleted(self, deployed: StackDescription) -> Iterator[str]:
        yield "Its functions and URLs, its stored Stripe keys, its logs and its alarms."
        if host := deployed.parameters.get("DatabaseHost"):
            yield f"The roles that it has made on {host}."
        for id in self._db_instances:
            yield f"The database {id}, with its automatic backups and any network of its own."

    def _what_is_kept(self, deployed: StackDescription) -> Iterator[str]:
        if host := deployed.parameters.get("DatabaseHost"):
            yield f"Its schema on {host}, with all its data."
        if self._db_instances:
            yield "A final snapshot of the database, which is billed until you delete it."
        if deployed.parameters.get("DatabaseSnapshot"):
            yield "The snapshot that it was restored from."
        yield "Everything in Stripe, which keeps charging subscriptions. Remove the endpoint there."

    def _paying_customers_warning(self) -> str | None:
        census = Census(self._session, self._stack)
        try:
            try:
                count, at_least = _count_paying(census), ""
            except InvalidRequest:  # a stack before version 0.3.0 cannot count them
                count, at_least = _count_paying_on_first_pages(census), "at least "
        except EntitlementsError as error:
            return f"We could not check whether customers are still paying. {error}"
        return f"Organizations that are still paying: {at_least}{count:,}." if count else None

    @cached_property
    def _db_instances(self) -> list[str]:
        """The ids of the RDS instances that the stack and its nested stacks have created.

        A database that the user supplied is never among them. They are read from the stack's
        resources, because a failed stack has no outputs.
        """
        pages = self._session.client("cloudformation").get_paginator("list_stack_resources")

        def instances_in(stack: str) -> Iterator[str]:
            for page in pages.paginate(StackName=stack):
                for each in page["StackResourceSummaries"]:
                    kind, id = each["ResourceType"], each.get("PhysicalResourceId")
                    if not id or each["ResourceStatus"] == "DELETE_COMPLETE":
                        continue
                    if kind == "AWS::RDS::DBInstance":
                        yield id
                    elif kind == "AWS::CloudFormation::Stack":
                        yield from instances_in(id)

        return list(instances_in(self._stack))

    def _delete(self, described: Json) -> None:
        began = None
        if described["StackStatus"] != "DELETE_IN_PROGRESS":
            self._wake_the_migrate_function()
            began = self._cloudformation.last_event_at()
            with self._deletion_protection_off():
                self._session.client("cloudformation").delete_stack(StackName=described["StackId"])
        self._say("Deleting. With a database or a VPC, this can take half an hour.")
        while True:
            # Sleep first, because an earlier attempt's DELETE_FAILED can still show for a moment.
            time.sleep(POLL_SECONDS)
            if (status := self._cloudformation.status()) is None:
                return
            if status == "DELETE_FAILED":
                cause = self._cloudformation.first_cause(began) or "The stack's events say why."
                raise ToolError(f"The stack could not be deleted. {cause} {_RETRY_ADVICE}")

    @contextmanager
    def _deletion_protection_off(self) -> Iterator[None]:
        """Lift the database's deletion protection, and put it back if the block fails."""
        rds = self._session.client("rds")
        with ExitStack() as undo:
            for id in self._db_instances:
                with suppress(rds.exceptions.DBInstanceNotFoundFault):
                    (instance,) = rds.describe_db_instances(DBInstanceIdentifier=id)["DBInstances"]
                    if instance.get("DeletionProtection"):
                        modify = partial(rds.modify_db_instance, DBInstanceIdentifier=id)
                        modify(DeletionProtection=False)
                        undo.callback(modify, DeletionProtection=True)
            yield
            undo.pop_all()

    def _wake_the_migrate_function(self) -> None:
        """Reactivate the migrate function if Lambda has made it inactive for lack of use.

        CloudFormation calls it during the deletion, and a call to an inactive function fails.
        """
        client, name = self._session.client("lambda"), f"{self._stack}-migrate"
        with suppress(client.exceptions.ResourceNotFoundException):
            if client.get_function_configuration(FunctionName=name).get("State") == "Inactive":
                with suppress(ClientError):
                    client.invoke(FunctionName=name, Payload=json.dumps(WAKE_UP))
                client.get_waiter("function_active_v2").wait(FunctionName=name)

    def _snapshots(self) -> Iterator[str]:
        rds = self._session.client("rds")
        for id in self._db_instances:
            with suppress(ClientError):  # the deletion has succeeded, and this is only a reminder
                found = rds.describe_db_snapshots(DBInstanceIdentifier=id, SnapshotType="manual")
                yield from (each["DBSnapshotIdentifier"] for each in found["DBSnapshots"])


def _count_paying(census: Census) -> int:
    groups = census.groups()
    return sum(e.organizations for e in groups if any(p.is_active for p in e.paid.purchases))


def _count_paying_on_first_pages(census: Census) -> int:
    """Count the organizations with access among the first 500 of each paid plan."""
    plans = list(census.deployed_catalog.catalog.plans)[1:]
    listed = [census.invoke("admin", action="list", plan=name, limit=500) for name in plans]
    return sum(each["has_active_access"] for page in listed for each in page["organizations"])
