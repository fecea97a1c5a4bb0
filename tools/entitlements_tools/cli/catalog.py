"""Commands that write and check a catalog."""

import os
from pathlib import Path
from typing import Annotated

import typer

from entitlements.operations.catalog_doubts import credits_without_usage, doubts_about
from entitlements.settings import own_catalog_path
from entitlements_tools.cli.draft import draft_catalog, starting_catalog
from entitlements_tools.cli.output import ask_for_secret, say, show_json, show_table
from entitlements_tools.cli.target import AsJson
from entitlements_tools.deploy.stacks_file import CATALOG_FILE, stacks_without_usage
from entitlements_tools.errors import ToolError
from entitlements_tools.wording import catalog_table


def init(
    from_stripe: Annotated[
        bool,
        typer.Option(
            "--from-stripe", help="Draft it from the products that STRIPE_API_KEY can read."
        ),
    ] = False,
) -> None:
    """Write a commented catalog.toml into this folder, for `dev` and `deploy` to use."""
    if CATALOG_FILE.exists():
        raise ToolError(f"There is a {CATALOG_FILE} here already. Edit it, or move it away first.")
    text = _draft_from_stripe() if from_stripe else starting_catalog()
    try:
        CATALOG_FILE.write_text(text, encoding="utf-8")
    except OSError as error:
        raise ToolError(f"Cannot write {CATALOG_FILE}: {error.strerror}.") from None
    say(f"Wrote {CATALOG_FILE}. Add your features and limits, then run `entitlements check`.")


def check(
    file: Annotated[
        Path | None, typer.Argument(help="By default, the one that `dev` would use.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Validate a catalog and print its plans. `doctor` also compares it with Stripe."""
    from entitlements.operations.build_inputs import checked_catalog

    path = file or own_catalog_path(os.environ)
    catalog = checked_catalog(path)
    warnings = [f"{each.message} {each.fix}" for each in doubts_about(catalog)]
    for stack in stacks_without_usage() if catalog.one_time else ():
        warnings += [f"{stack}: {e.message} {e.fix}" for e in credits_without_usage(catalog)]
    if as_json:
        return show_json({"file": str(path), **catalog.as_json(), "warnings": warnings})
    say(f"{path} is valid.")
    show_table("Plans, from lowest to highest, and add-ons", *catalog_table(catalog))
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")
    return None


def _draft_from_stripe() -> str:
    from entitlements.stripe_access.api import StripeApi

    key = os.getenv("STRIPE_API_KEY", "").strip() or ask_for_secret("Stripe API key")
    if not key:
        raise ToolError("Set STRIPE_API_KEY to a key that can read Products and Prices.")
    stripe = StripeApi(lambda fresh: key, os.getenv("STRIPE_API_BASE"), patient=True)
    prices = stripe.recurring_prices()
    if not prices:
        raise ToolError("The account has no recurring prices. Run `init` without --from-stripe.")
    return draft_catalog(list(stripe.products().values()), prices)
