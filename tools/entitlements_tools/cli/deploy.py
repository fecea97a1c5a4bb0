"""The commands that create, connect, describe and delete a stack on AWS."""

from contextlib import chdir
from typing import Annotated

import typer

from entitlements_tools.cli import lookups
from entitlements_tools.cli.output import (
    ask_for_secret,
    exit_if_attention_needed,
    say,
    say_on_stderr,
    show_json,
)
from entitlements_tools.cli.target import AsJson, Profile, Region, StackOption, Target
from entitlements_tools.deploy.cloudformation import CloudFormation, StackDescription
from entitlements_tools.deploy.login import Login
from entitlements_tools.deploy.stacks_file import default_stack, project_folder
from entitlements_tools.errors import ToolError, WrongCommandLine

StackArgument = Annotated[
    str | None,
    typer.Argument(
        metavar="[STACK]", help="By default the only one in entitlements.toml, or `entitlements`."
    ),
]


def deploy(
    stack: StackArgument = None,
    yes: Annotated[
        bool, typer.Option("--yes", help="Do not ask, unless the deploy destroys something.")
    ] = False,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Only say what would change. Exits with 3 for any loss."),
    ] = False,
    build_only: Annotated[
        bool, typer.Option("--build-only", help="Only build, which needs no access to AWS.")
    ] = False,
    as_json: AsJson = False,
    name: StackOption = None,
    profile: Profile = None,
) -> None:
    """Create or update a stack on AWS, with your catalog.toml and entitlements.toml."""
    from entitlements_tools.deploy import steps

    if (as_json and not dry_run) or (dry_run and build_only):
        raise WrongCommandLine("--json needs --dry-run, which does not go with --build-only.")
    with chdir(project_folder()):
        if build_only:
            return steps.build_only(say)
        deploying = steps.Deploy(
            _chosen_stack(stack, name, "to deploy"), profile, say_on_stderr if dry_run else say
        )
        if not dry_run:
            return deploying.run(yes=yes)
        found = deploying.dry_run()
    if as_json:
        show_json(found.as_json())
    else:
        for line in (*found.lines(), *(f"Problem: {each}" for each in found.problems)):
            say(line)
        say("This was a dry run, so nothing was changed.")
    comparison_failed = found.deployed is not None and found.catalog_changes is None
    return exit_if_attention_needed(
        found.takes_away or found.losses or found.problems or comparison_failed
    )


def connect(
    stack: Annotated[str, typer.Option("--stack", metavar="NAME", help="The deployed stack.")],
    profile: Profile = None,
    region: Region = None,
) -> None:
    """Create the Stripe endpoint, store the secrets and run `doctor`. Safe to run twice."""
    from entitlements_tools.connect.stack_secrets import StackSecrets
    from entitlements_tools.connect.steps import Connect

    target = Target(stack=stack, profile=profile, region=region)
    assert target.session
    secrets = StackSecrets(target.session, stack)
    has_one_time = bool(target.call("read", catalog=True).get("one_time"))
    Connect(secrets, ask_for_secret, say, has_one_time=has_one_time).run()
    say("")
    lookups.run_doctor(target, as_json=False)


def outputs(
    name: Annotated[
        str | None, typer.Argument(help="Print only this one's value, such as WebhookUrl.")
    ] = None,
    as_json: AsJson = False,
    stack: StackOption = None,
    profile: Profile = None,
    region: Region = None,
) -> None:
    """Print a stack's outputs: its URLs, and the policies for your services."""
    stack = stack or default_stack("with --stack")
    session = Login.for_stack(stack, profile, region).session
    if (described := CloudFormation(session, stack).describe()) is None:
        raise ToolError(f"There is no stack {stack} in {session.region_name}.")
    found = dict(sorted(StackDescription.parse(described).outputs.items()))
    if not found:
        raise ToolError(f"The stack {stack} is {described['StackStatus']}, and has no outputs.")
    if name is not None and name not in found:
        raise ToolError(f"{stack} has no output {name!r}. It has: {', '.join(found)}.")
    if as_json:
        show_json(found if name is None else {name: found[name]})
    elif name is not None:
        print(found[name])
    else:
        for key, value in found.items():
            say(f"{key:<{max(map(len, found))}}  {value}")


def destroy(
    stack: StackArgument = None,
    name: StackOption = None,
    profile: Profile = None,
    region: Region = None,
) -> None:
    """Delete a stack, once you have typed its name. A final snapshot of its database stays."""
    from entitlements_tools.deploy.destroy import Destroy

    stack = _chosen_stack(stack, name, "to destroy")
    Destroy(Login.for_stack(stack, profile, region), stack, say).run()


def _chosen_stack(argument: str | None, option: str | None, what: str) -> str:
    """Return the stack that the argument or --stack names, or the default if neither is given.

    Refuse a blank name. It probably comes from an unset shell variable, and must not select the
    default stack.
    """
    names = {each for each in (argument, option) if each is not None}
    if len(names) > 1 or not all(map(str.strip, names)):
        raise WrongCommandLine(f"Name one stack {what}.")
    return names.pop() if names else default_stack(what)
