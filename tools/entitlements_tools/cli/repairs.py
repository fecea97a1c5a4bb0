"""Commands that fix what the database holds: reconcile, replay, dismiss, sweep and migrate."""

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
from entitlements_tools.cli.target import AsJson, Target, on_a_stack
from entitlements_tools.wording import words

Json = dict[str, Any]

SECONDS_PER_CALL = 3  # how often the progress bar moves


@on_a_stack
def reconcile(
    target: Target,
    organization_id: Annotated[
        str | None, typer.Argument(metavar="[ORG]", help="Only this organization.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list what differs.")] = False,
    cursor: Annotated[str | None, typer.Option(help="Go on from where a run failed.")] = None,
    as_json: AsJson = False,
) -> None:
    """Compare with Stripe and fix what differs. Exits with 3 if anything is left different."""
    total: Json = {}
    arguments = {
        "dry_run": dry_run,
        "organization_id": organization_id,
        "seconds": SECONDS_PER_CALL,
    }
    with progress() as bar:
        task = bar.add_task("Subscriptions", total=None)
        for part in target.pages("reconcile", cursor, **arguments):
            _add_page(total, part)
            bar.update(task, completed=total["checked"])
            if not as_json:  # print and drop each page, so that a large account fits in memory
                _show_differences(total["differences"])
                total["differences"].clear()
    if as_json:
        show_json(total)
    else:
        _show_problems(total["problems"])
        columns = ("subscription_id", "customer_id", "organization_id", "stripe_status")
        views.show_records("Running here, but unknown to Stripe", total["unlisted"], *columns)
        title = "Bought by guests, and so not delivered"
        views.show_records(title, total.get("guests", []), "name", "payment_intent")
        say("")
        say(
            f"Checked {total['checked']:,} subscriptions and payments. {total['drifted']:,} "
            f"{'differ; nothing was written' if dry_run else 'differed and were fixed'}."
        )
        if total["unlinked"]:
            say(f"{total['unlinked']:,} more are of customers that no organization owns yet.")
    exit_if_attention_needed(
        total["problems"] or total["unlisted"] or (dry_run and total["drifted"])
    )


@on_a_stack
def replay(
    target: Target,
    event_id: Annotated[str | None, typer.Argument(help="Only this event.")] = None,
    as_json: AsJson = False,
) -> None:
    """Handle failed events again. Exits with 3 if any still fails."""
    total: Json = {}
    with progress() as bar:
        task = bar.add_task("Events", total=None)
        for part in target.pages("replay", event_id=event_id):
            _add_page(total, part)
            bar.update(task, completed=len(total["succeeded"]) + len(total["failed"]))
    if as_json:
        show_json(total)
    else:
        say(f"{len(total['succeeded'])} succeeded, {len(total['failed'])} still failing.")
        views.show_records(
            "Succeeded", total["succeeded"], "event_id", "organization_id", "outcome"
        )
        views.show_records("Still failing", total["failed"], "event_id", "error", "message")
    exit_if_attention_needed(total["failed"])


@on_a_stack
def dismiss(
    target: Target,
    event_id: Annotated[str, typer.Argument(metavar="EVENT", help="evt_...")],
    as_json: AsJson = False,
) -> None:
    """Stop reporting a failed payment, or give up on a failed event."""
    answer = target.admin("dismiss", event_id=event_id)
    (show_json if as_json else views.show_fields)(answer)


@on_a_stack
def sweep(target: Target, as_json: AsJson = False) -> None:
    """Run the every-minute job now: confirm guesses, apply pending links, send change events."""
    answer = target.admin("sweep")
    if as_json:
        show_json(answer)
    else:
        say(f"{len(answer['confirmed'])} confirmed, {answer['unconfirmed']} still unconfirmed.")
        _show_problems(answer["problems"])
        columns = ("subscription_id", "retry_at", "message")
        views.show_records("Postponed after a failure", answer.get("postponed", []), *columns)
    exit_if_attention_needed(answer["problems"] or answer.get("postponed"))


@on_a_stack
def migrate(target: Target, as_json: AsJson = False) -> None:
    """Apply pending migrations, and bring the database's plans in line with the catalog."""
    answer = target.admin("migrate")
    (show_json if as_json else views.show_fields)(answer)


def _add_page(total: Json, part: Json) -> None:
    """Add a page's counts and lists to `total`. Any other value replaces the earlier one."""
    for name, value in part.items():
        if name in total and type(value) in (int, list):
            total[name] += value
        else:
            total[name] = value


def _show_problems(problems: list[Json]) -> None:
    def about(problem: Json) -> Any:
        return problem.get("subscription_id") or problem.get("organization_id") or problem["chore"]

    rows = ((about(each), each["error"], each["message"]) for each in problems)
    show_table("Problems", ("about", "error", "message"), rows)


def _show_differences(differences: list[Json]) -> None:
    def lines(changes: Json) -> str:
        return "\n".join(
            f"{name}: {words(each['stored'])} -> {words(each['stripe'])}"
            for name, each in changes.items()
        )

    show_table(
        "Differences, stored -> Stripe",
        ("organization_id", "subscription_id", "of", "change"),
        (
            (each["organization_id"], each["subscription_id"], part, lines(each[part]))
            for each in differences
            for part in [next((p for p in ("purchases", "row") if each.get(p)), "subscription")]
        ),
    )
