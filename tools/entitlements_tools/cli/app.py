"""All commands, in the order of `--help`."""

import typer

from entitlements_tools.cli import (
    adjustments,
    connect,
    keys,
    local,
    lookups,
    organizations,
    repairs,
)

app = typer.Typer(
    help="Stripe's webhooks, turned into one entitlement row per organization.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

LOCAL, OPERATE = "On this machine", "On the local stack, or with --stack on a deployed one"

for on_this_machine in (local.demo, local.dev, local.trigger, local.event, local.simulate):
    app.command(rich_help_panel=LOCAL)(on_this_machine)

app.command(rich_help_panel="After a deploy")(connect.connect)

for name, command in {
    "show": lookups.show,
    "explain": lookups.explain,
    "usage": lookups.usage,
    "register": organizations.register,
    "import": organizations.import_file,
    "remove": organizations.remove,
    "grant": adjustments.grant,
    "revoke": adjustments.revoke,
    "override": adjustments.override,
    "clear-override": adjustments.clear_override,
    "hold": adjustments.hold,
    "unhold": adjustments.unhold,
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
    app.command(name, rich_help_panel=OPERATE)(command)
