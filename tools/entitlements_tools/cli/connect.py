"""The command that connects a deployed stack to Stripe."""

import getpass
import sys
from typing import Annotated

import typer

from entitlements_tools.cli import lookups
from entitlements_tools.cli.output import say
from entitlements_tools.cli.target import Profile, Region, Target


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
    deployed = StackSecrets(target.session, stack)
    sells_once = bool(target.call("read", catalog=True).get("one_time"))
    Connect(deployed, ask_for_secret, say, sells_once=sells_once).run()
    say("")
    lookups.run_doctor(target, as_json=False)


def ask_for_secret(prompt: str) -> str:
    """Ask without echo on a terminal. A script can give one answer per line on standard input."""
    if not sys.stdin.isatty():
        return sys.stdin.readline().strip()
    try:
        return getpass.getpass(f"{prompt}: ").strip()
    except EOFError:
        raise typer.Abort from None
