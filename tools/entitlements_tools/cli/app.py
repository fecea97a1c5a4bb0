"""All commands, in the order of `--help`."""

import typer

from entitlements_tools.cli import local, lookups

app = typer.Typer(
    help="Stripe's webhooks, turned into one entitlement row per organization.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

LOCAL, OPERATE = "On this machine", "On the local stack, or with --stack on a deployed one"

app.command(rich_help_panel=LOCAL)(local.demo)
app.command(rich_help_panel=LOCAL)(local.dev)
app.command(rich_help_panel=LOCAL)(local.trigger)
app.command(rich_help_panel=LOCAL)(local.event)
app.command(rich_help_panel=LOCAL)(local.simulate)
app.command(rich_help_panel=OPERATE)(lookups.show)
app.command(rich_help_panel=OPERATE)(lookups.explain)
