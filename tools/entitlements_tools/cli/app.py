"""Registers all commands in the order of `--help`, and turns their failures into exit codes."""

from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from entitlements.errors import EntitlementsError
from entitlements_tools.cli import (
    adjustments,
    catalog,
    deploy,
    importing,
    keys,
    local,
    lookups,
    organizations,
    repairs,
)
from entitlements_tools.cli.output import FAILED, WRONG_COMMAND_LINE, show_error
from entitlements_tools.errors import ToolError, WrongCommandLine


def _hide_flag_metavars(parameters: list[Any]) -> list[Any]:
    """Stop Typer's help from showing `--json <bool>`, because a flag takes no value."""
    for each in parameters:
        if getattr(each, "is_flag", False):
            each.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_flag_metavars(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_flag_metavars(super().get_params(ctx))


app = typer.Typer(
    cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"entitlements {version('stripe-entitlements')}")
        raise typer.Exit


@app.callback()
def _options(
    is_wanted: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Stripe's webhooks, turned into one entitlement row per organization."""


def run(arguments: list[str]) -> int:
    """Run the command line and return its exit code. With --json, print an error as JSON too."""
    as_json = "--json" in arguments
    try:
        # In standalone mode Typer prints its usage errors and exits. With --json it must raise them
        # instead, so that they can be printed as JSON.
        return app(arguments, "entitlements", standalone_mode=not as_json) or 0
    except SystemExit as finished:
        return int(finished.code or 0)
    except typer.Abort:
        failure: Exception = ToolError("Stopped at a question. Nothing was changed.")
    except typer.TyperException as error:
        failure = WrongCommandLine(error.format_message())
    except (ToolError, EntitlementsError) as error:
        failure = error
    show_error(failure, as_json=as_json)
    return WRONG_COMMAND_LINE if isinstance(failure, WrongCommandLine) else FAILED


LOCAL_PANEL, ANY_STACK_PANEL = (
    "On this machine",
    "On the local stack, or with --stack on a deployed one",
)

for on_this_machine in (
    *(local.demo, local.dev, catalog.init, catalog.check),
    *(local.trigger, local.event, local.simulate),
):
    app.command(cls=_Command, rich_help_panel=LOCAL_PANEL)(on_this_machine)

for on_aws in (deploy.deploy, deploy.connect, deploy.outputs, deploy.destroy):
    app.command(cls=_Command, rich_help_panel="On AWS")(on_aws)

for name, command in {
    "list": lookups.list_organizations,
    "show": lookups.show,
    "explain": lookups.explain,
    "usage": lookups.usage,
    "register": organizations.register,
    "import": importing.import_file,
    "remove": organizations.remove,
    "grant": adjustments.grant,
    "revoke": adjustments.revoke,
    "override": adjustments.override,
    "clear-override": adjustments.clear_override,
    "hold": adjustments.hold,
    "unhold": adjustments.unhold,
    "credit": adjustments.credit,
    "revoke-credit": adjustments.revoke_credit,
    "create-key": keys.create_key,
    "revoke-key": keys.revoke_key,
    "keys": keys.keys,
    "doctor": lookups.doctor,
    "failures": lookups.failures,
    "replay": repairs.replay,
    "dismiss": repairs.dismiss,
    "reconcile": repairs.reconcile,
    "sweep": repairs.sweep,
    "migrate": repairs.migrate,
}.items():
    app.command(name, cls=_Command, rich_help_panel=ANY_STACK_PANEL)(command)
