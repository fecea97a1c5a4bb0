"""Commands for the keys of the HTTP API."""

import re
from typing import Annotated

import typer

from entitlements_tools.cli import views
from entitlements_tools.cli.output import say, show_json
from entitlements_tools.cli.target import AsJson, Target, on_a_stack

Name = Annotated[str, typer.Argument(help="Says who holds the key, such as web-app.")]


@on_a_stack
def create_key(
    target: Target,
    name: Name,
    scopes: Annotated[
        list[str],
        typer.Option(
            "--scope", "--scopes", help="read, register, usage or billing; or several, with commas."
        ),
    ],
    as_json: AsJson = False,
) -> None:
    """Create a key for the HTTP API. It is shown only this once."""
    listed = [scope for each in scopes for scope in re.findall(r"[^,\s]+", each)]
    answer = target.admin("create_key", name=name, scopes=listed)
    if as_json:
        show_json(answer)
    else:
        say(answer["key"], "bold")
        say("Store it now. It cannot be shown again.", "dim")


@on_a_stack
def revoke_key(target: Target, name: Name, as_json: AsJson = False) -> None:
    """Revoke a key of the HTTP API. It stops working within 30 seconds."""
    (show_json if as_json else views.show_fields)(target.admin("revoke_key", name=name))


@on_a_stack
def keys(target: Target, as_json: AsJson = False) -> None:
    """List the keys of the HTTP API."""
    answer = target.admin("keys")
    if as_json:
        show_json(answer)
    elif answer["keys"]:
        views.show_records("API keys", answer["keys"], "name", "scopes", "created_at")
    else:
        say("There are no API keys.")
