"""The stack that a command calls. Local and deployed stacks both speak Lambda's Invoke API."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer
from botocore.exceptions import EndpointConnectionError

from entitlements.errors import ServiceUnavailable
from entitlements.invocation import check_url, invoke, lambda_client
from entitlements_tools.cli.output import say_on_stderr
from entitlements_tools.deploy.login import Login
from entitlements_tools.errors import ToolError, WrongCommandLine
from entitlements_tools.state_folder import dev_url, url_from_environment

_PANEL = "Which stack"

Organization = Annotated[str, typer.Argument(metavar="ORG", help="The organization's id.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
StackOption = Annotated[
    str | None,
    typer.Option(
        "--stack", help="A deployed stack's name.", metavar="NAME", rich_help_panel=_PANEL
    ),
]
Profile = Annotated[str | None, typer.Option(help="AWS profile.", rich_help_panel=_PANEL)]
Region = Annotated[
    str | None,
    typer.Option(help="AWS region, if entitlements.toml lacks the stack.", rich_help_panel=_PANEL),
]
Port = Annotated[
    int | None,
    typer.Option(min=1, max=65535, help="The port of `entitlements dev`.", rich_help_panel=_PANEL),
]

_ADMIN_SECONDS = 310  # a little longer than the admin function's own timeout


class Target:
    def __init__(
        self,
        *,
        stack: StackOption = None,
        profile: Profile = None,
        region: Region = None,
        port: Port = None,
    ) -> None:
        # Refuse options that contradict each other, or the command could run on the wrong stack.
        if stack is None and (profile or region):
            raise WrongCommandLine("--profile and --region need --stack NAME.")
        if stack is not None and (port or not stack.strip()):
            raise WrongCommandLine(
                "Give either --stack with a name, or --port for the local stack."
            )
        self._stack = stack or "local"
        self.local_url = None if stack else _local_url(port)
        self.session = Login.for_stack(stack, profile, region).session if stack else None
        self._client = lambda_client(
            timeout=_ADMIN_SECONDS, attempts=1, session=self.session, endpoint_url=self.local_url
        )

    def call(self, function: str, **request: Any) -> Any:
        given = {key: value for key, value in request.items() if value is not None}
        try:
            return invoke(self._client, f"{self._stack}-{function}", given)
        except ServiceUnavailable as error:
            if self.local_url and isinstance(error.__cause__, EndpointConnectionError):
                raise not_running(self.local_url) from None
            raise

    def admin(self, action: str, **arguments: Any) -> Any:
        return self.call("admin", action=action, **arguments)

    def pages(self, action: str, cursor: str | None = None, **arguments: Any) -> Iterator[Any]:
        """Yield each page of an admin action's answer, following its cursor to the end."""
        while True:
            try:
                page = self.admin(action, cursor=cursor, **arguments)
            except ServiceUnavailable as error:
                if cursor and action == "reconcile":
                    raise ToolError(f"{error} To go on from here, add --cursor {cursor}") from None
                raise
            yield page
            if (cursor := page["cursor"]) is None:
                return


def _local_url(port: int | None) -> str:
    url = dev_url(port)
    if url == url_from_environment():
        try:
            check_url("ENTITLEMENTS_URL", url)
        except ValueError as error:
            raise ToolError(f"{error}.") from None
        say_on_stderr(f"Using the stack at {url}, from ENTITLEMENTS_URL.")
    return url


def not_running(url: str) -> ToolError:
    return ToolError(f"Nothing answers at {url}. Start `entitlements dev`, or give its --port.")


def on_a_stack(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's first parameter with the options that make a Target."""
    options = inspect.signature(Target).parameters
    _, *own = inspect.signature(command).parameters.values()
    parameters = [*own, *options.values()]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(Target(**{name: given.pop(name) for name in options}), **given)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
