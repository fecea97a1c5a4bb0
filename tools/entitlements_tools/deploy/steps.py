"""A deploy from start to end. Nothing in AWS changes before the last step."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

import typer

from entitlements import __version__
from entitlements.core.catalog import Catalog
from entitlements.operations.build_inputs import certificates_in, checked_catalog
from entitlements_tools.deploy import questions, stacks_file
from entitlements_tools.deploy.certificates import ca_files
from entitlements_tools.deploy.cloudformation import CloudFormation
from entitlements_tools.deploy.login import Login
from entitlements_tools.deploy.parameters import name_problem, with_defaults
from entitlements_tools.deploy.review import Review, review
from entitlements_tools.deploy.sam import BUILD, Sam
from entitlements_tools.deploy.stacks_file import CATALOG_FILE, STACKS_FILE, StackSettings
from entitlements_tools.errors import ToolError, WrongCommandLine
from entitlements_tools.state_folder import state_lock

Say = Callable[[str], None]


def build_only(say: Say) -> None:
    _validate_project_files()
    with _deploy_lock():
        Sam().build(say)
    say(f"The build is in {BUILD}.")


class Deploy:
    def __init__(self, stack: str, profile: str | None, say: Say) -> None:
        self._stack, self._catalog, self._say = stack, _validate_project_files(), say
        # Validate entitlements.toml first, so that nobody types an MFA code only to see it
        # rejected.
        self._settings = (
            stacks_file.settings_of(stack) if stack in stacks_file.stack_names() else None
        )
        self._login = Login.for_stack(stack, profile, None)

    def dry_run(self) -> Review:
        """Review the deploy without changing anything in AWS or writing any file."""
        return self._review(self._settings or self._new_settings(may_ask=False))

    def run(self, *, yes: bool) -> None:
        stack = self._stack
        with _deploy_lock():
            sam = Sam()
            if self._settings is None:
                self._settings = self._new_settings(may_ask=not yes)
                stacks_file.add_stack(stack, self._settings)
                self._say(
                    f"Wrote {STACKS_FILE}, which explains the other parameters too. Commit it."
                )
            found = self._review(self._settings)
            for line in found.lines():
                self._say(line)
            if found.problems:
                raise ToolError("\n".join(["Nothing was deployed.", *found.problems]))
            _confirm(found, yes=yes)
            sam.build(self._say)
            self._deploy_with_sam(sam, found)
        self._say(f"{stack} has version {__version__}.")
        before = found.before
        if not before or (found.values["Billing"], before["Billing"]) == ("true", "false"):
            self._say(f"Next, run `entitlements connect --stack {stack}`.")
        elif any(
            each.path[0] == "one_time" and not each.before for each in found.catalog_changes or ()
        ):
            self._say(f"For [one_time], run `entitlements connect --stack {stack}` again.")

    def _review(self, settings: StackSettings) -> Review:
        deployed = CloudFormation(self._login.session, self._stack).deployed()
        return review(self._login, self._stack, settings, self._catalog, deployed)

    def _new_settings(self, *, may_ask: bool) -> StackSettings:
        """Return the settings for a stack that entitlements.toml does not list yet.

        Take them from the deployed stack if there is one, and otherwise ask the user.
        """
        session = self._login.session
        region = questions.ask_for_region(session.region_name) if may_ask else session.region_name
        deployed = None
        if region:
            self._login.use_region(region)
            deployed = CloudFormation(session, self._stack).deployed()
        if deployed:
            self._say(f"The stack {self._stack} exists, so its current parameters are used.")
            values = deployed.parameters
        elif not may_ask:
            raise ToolError(
                f"{STACKS_FILE} has no [{self._stack}]. Run this once without --yes or --dry-run."
            )
        elif problem := name_problem(self._stack):
            raise WrongCommandLine(problem)
        else:
            values = questions.ask_for_parameters(session)
        return StackSettings(region, with_defaults(values), self._login.account)

    def _deploy_with_sam(self, sam: Sam, found: Review) -> None:
        cloudformation = CloudFormation(self._login.session, self._stack)
        if cloudformation.deployed() != found.deployed:
            raise ToolError(f"The stack {self._stack} has changed meanwhile. Run this again.")
        began = cloudformation.last_event_at()
        try:
            has_worked = sam.deploy(self._stack, self._login, found.values)
        except KeyboardInterrupt:
            raise ToolError(
                f"The deploy was stopped. {self._status_in_words(cloudformation)}"
            ) from None
        if not has_worked:
            cause = cloudformation.first_cause(began) or "SAM says why, above."
            raise ToolError(f"The deploy failed. {cause} {self._status_in_words(cloudformation)}")

    def _status_in_words(self, cloudformation: CloudFormation) -> str:
        with suppress(ToolError):
            status = cloudformation.status()
            if status and status.endswith("IN_PROGRESS") and status != "REVIEW_IN_PROGRESS":
                return (
                    f"CloudFormation is still working: {self._stack} is {status}. Follow it in "
                    "the console, and deploy again once that has ended."
                )
            return f"CloudFormation is doing nothing: {self._stack} is {status or 'not there'}."
        return "CloudFormation may still be working on it. Look in its console."


def confirm_by_name(stack: str, question: str, otherwise: str) -> None:
    if typer.prompt(question, "", show_default=False).strip() != stack:
        raise ToolError(f"That is not the stack's name. {otherwise}")


def _confirm(found: Review, *, yes: bool) -> None:
    if found.losses:
        question = "To go on, type the stack's name; --yes does not answer this"
        confirm_by_name(found.stack, question, "Nothing was deployed.")
    elif not yes:
        typer.confirm("Take that away, and deploy?" if found.takes_away else "Deploy?", abort=True)


def _validate_project_files() -> Catalog:
    """Validate the catalog and the CA files, and return the catalog."""
    if not CATALOG_FILE.exists():
        raise ToolError(
            f"There is no {CATALOG_FILE} in this folder. `entitlements init` writes one."
        )
    for path in ca_files():
        certificates_in(path)
    return checked_catalog(CATALOG_FILE)


def _deploy_lock() -> AbstractContextManager[None]:
    """Lock out other deploys from this folder, which would overwrite this one's build."""
    if_held = "Another deploy is running in this folder."
    return state_lock("deploy.lock", to="build", if_held=if_held)
