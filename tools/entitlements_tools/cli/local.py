"""Commands that run on this machine.

Each imports the service inside its function, so that the other commands start quickly.
"""

import json
import os
import secrets
import signal
import urllib.error
import urllib.request
from contextlib import suppress
from typing import Annotated, Any

import typer

from entitlements_tools.cli import views
from entitlements_tools.cli.output import (
    exit_if_attention_needed,
    progress,
    say,
    show_json,
    show_table,
)
from entitlements_tools.cli.target import AsJson, Organization, Port, Target, not_running
from entitlements_tools.errors import ToolError, WrongCommandLine
from entitlements_tools.state_folder import DEFAULT_PORT, STATE_FOLDER
from entitlements_tools.wording import words

# The inspector and `dev` call these admin actions all the time. Their INFO lines are hidden,
# because they would drown out those of the user's own calls.
_ROUTINE_ACTIONS = ("explain", "usage", "sweep", "migrate", "keys")


def demo() -> None:
    """Walk one organization from free to pro and back, then clean up."""
    from entitlements_tools.cli.demo import run_demo

    run_demo()


def dev(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="0 takes any free one.")
    ] = DEFAULT_PORT,
    reset: Annotated[bool, typer.Option("--reset", help="Delete the local data first.")] = False,
) -> None:
    """Keep the local stack running: the functions, the Stripe simulator and the inspector."""
    from entitlements_tools.dev_server.launch import dev_stack
    from entitlements_tools.local_stack.logs import logs_to

    with (
        suppress(KeyboardInterrupt),
        logs_to(lambda line: None),  # hide the start-up's logs; a failure there raises anyway
        dev_stack(port, lambda news: say(news, "bold"), reset=reset) as (url, stack, own, api_key),
        logs_to(_print_log),
    ):
        say(f"Catalog    {stack.catalog_name}")
        for label, name, otherwise in (
            ("Database", "DATABASE_URL", f"{stack.environ['DATABASE_URL']} (in {STATE_FOLDER}/)"),
            ("Stripe", "STRIPE_API_KEY", f"simulator at {stack.environ.get('STRIPE_API_BASE')}"),
            ("Secret", "STRIPE_WEBHOOK_SECRETS", stack.environ["STRIPE_WEBHOOK_SECRETS"]),
        ):
            say(f"{label:<10} {f'your {name}' if name in own else otherwise}")
        say(f"Webhook    {url}/webhooks/stripe")
        say(f"Invoke     {url} (functions: {', '.join(stack.functions)})")
        say(f"API key    {api_key}")
        say(f"HTTP API   curl -H 'Authorization: Bearer {api_key}' {url}/v1/catalog")
        say(f"Inspector  {url}/", "bold")
        say("Ready. Try `entitlements trigger checkout acme`. Ctrl-C stops everything.")
        signal.pause()


def trigger(
    scenario: Annotated[
        str,
        typer.Argument(
            help="checkout, trial, change-plan, addon, seats, update, renew, payment-fails, "
            "recover, unpaid, cancel-at-period-end or cancel. Paid once: buy, refund, dispute or "
            "win-dispute. To try to break it: redeliver, older, unknown-price, bad-signature or "
            "burst."
        ),
    ],
    organization_id: Organization,
    plan: Annotated[
        str | None, typer.Option(help="For checkout, trial, change-plan and update.")
    ] = None,
    addon: Annotated[str | None, typer.Option(help="For addon. By default the first.")] = None,
    interval: Annotated[
        str | None,
        typer.Option(metavar="month|year", help="By default month, or the subscription's own."),
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="A one-time purchase. By default the first or latest.")
    ] = None,
    port: Port = None,
) -> None:
    """Make something happen in the Stripe simulator, and send its signed event."""
    asked = {"scenario": scenario, "organization_id": organization_id, "plan": plan}
    asked |= {"addon": addon, "interval": interval, "name": name}
    target = Target(port=port)
    is_new = target.call("read", organization_ids=[organization_id])["missing"]
    report = _post(str(target.local_url), "/trigger", asked)
    if is_new:
        say(f"There was no organization {organization_id!r}, so it has been registered.", "yellow")
    say(report["story"])
    for sent in report["deliveries"]:
        say(f"{sent['type']} -> {sent['status']} {sent['outcome']} {sent['message'] or ''}", "cyan")
    say("")
    views.show_fields(target.call("read", organization_id=organization_id))


def event(name: Annotated[str, typer.Argument(help="A file in events/, without .json.")]) -> None:
    """Print a sample event, with the local API key or signed now for the local webhook."""
    from entitlements.secrets import SAMPLE_SIGNING_SECRET, Secrets
    from entitlements.settings import Settings
    from entitlements_tools.dev_server.launch import saved_key
    from entitlements_tools.local_stack.samples import freshly_signed

    listed = os.getenv("STRIPE_WEBHOOK_SECRETS", "").strip() or SAMPLE_SIGNING_SECRET
    secret, *_ = Secrets(Settings({"STRIPE_WEBHOOK_SECRETS": listed})).signing_secrets(False)
    sample = freshly_signed(name, secret)
    if "authorization" in sample.get("headers", ()):
        sample["headers"]["authorization"] = f"Bearer {saved_key()}"
    show_json(sample)


def simulate(
    histories: Annotated[int, typer.Argument(min=1, metavar="[N]", help="How many.")] = 200,
    seed: Annotated[int | None, typer.Option(help="Repeat an earlier run.")] = None,
    as_json: AsJson = False,
) -> None:
    """Test the service on N random histories of each of five kinds, with unreliable delivery."""
    from entitlements_tools.histories.answer_trial import seeded_answer_trials
    from entitlements_tools.histories.ends_trial import seeded_ends_trials
    from entitlements_tools.histories.purchase_trial import seeded_purchase_trials
    from entitlements_tools.histories.tally import Tally
    from entitlements_tools.histories.trial import seeded_row_trials
    from entitlements_tools.histories.troubles import seeded_troubled_trials
    from entitlements_tools.local_stack.stack import throwaway_stack

    seed = secrets.randbelow(10**6) if seed is None else seed
    tally = Tally()
    with throwaway_stack() as stack, progress() as bar:
        rows = seeded_row_trials(stack, seed, histories)
        for row_result in bar.track(rows, total=histories, description="Histories"):
            tally.add(row_result)
        troubled = seeded_troubled_trials(stack, seed, histories)
        for troubled_result in bar.track(troubled, total=histories, description="With troubles"):
            tally.add_troubled(troubled_result)
        answers = seeded_answer_trials(stack, seed, histories)
        for answer_result in bar.track(answers, total=histories, description="Whole answers"):
            tally.add_answer(answer_result)
        ends = seeded_ends_trials(stack, seed, histories)
        for is_right in bar.track(ends, total=histories, description="As time passes"):
            tally.add_timed(is_right)
        purchases = seeded_purchase_trials(stack, seed, histories)
        for purchase_result in bar.track(purchases, total=histories, description="Purchases"):
            tally.add_purchases(purchase_result)
    if as_json:
        show_json({"seed": seed, **vars(tally)})
    else:
        say(f"{histories} histories, {tally.deliveries} deliveries, seed {seed}.")
        show_table("Rows equal to Stripe", ("", "right", "of", ""), tally.table())
        title = "With lost, thin and misdated events, unknown prices and two catalogs"
        show_table(title, ("", "rows", "of", ""), tally.troubled_table())
        title = "Whole answers, with add-ons, pauses and failed payments"
        show_table(title, ("", "answers", "of", ""), tally.answer_table())
        title = "One-time purchases, with refunds, disputes, relinks and killed connections"
        show_table(title, ("", "histories", "of", ""), tally.purchase_table())
    exit_if_attention_needed(not tally.kept_the_promise)


def _print_log(line: dict[str, Any]) -> None:
    if line.get("action") in _ROUTINE_ACTIONS and line["level"] == "INFO":
        return
    shown = ("event_type", "event_id", "organization_id", "error", "cause", "trace")
    details = " ".join(f"{name}={words(line[name])}" for name in shown if name in line)
    style = "dim" if line["level"] == "INFO" else "yellow"
    say(f"{line['timestamp'][11:19]} {line['message']} {details}", style)


def _post(url: str, path: str, body: dict[str, Any]) -> Any:
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url + path, json.dumps(body).encode(), headers)
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        try:
            with without_proxy.open(request, timeout=60) as response:
                return json.load(response)
        except urllib.error.HTTPError as refusal:
            failure = json.load(refusal)
            kind = WrongCommandLine if failure["error"] == WrongCommandLine.code else ToolError
            raise kind(failure["message"]) from None
    except (OSError, ValueError, KeyError):
        raise not_running(url) from None
