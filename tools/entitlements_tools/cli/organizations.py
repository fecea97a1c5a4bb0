"""Commands that add and remove organizations."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from entitlements.core.read_request import MOST_AT_ONCE
from entitlements_tools.cli import views
from entitlements_tools.cli.output import attention_if, progress, say, show_json
from entitlements_tools.cli.spreadsheet import Entry, Problem, read_organizations
from entitlements_tools.cli.target import AsJson, Organization, Target, on_a_stack

Replace = Annotated[bool, typer.Option("--replace", help="Allow changing a linked customer.")]


@on_a_stack
def register(
    target: Target,
    organization_id: Organization,
    customer_id: Annotated[str | None, typer.Argument(metavar="[CUSTOMER]", help="cus_...")] = None,
    replace: Replace = False,
    as_json: AsJson = False,
) -> None:
    """Create an organization, link its Stripe customer, or both."""
    row = target.call(
        "register", organization_id=organization_id, stripe_customer_id=customer_id, replace=replace
    )
    (show_json if as_json else views.show_row)(row)


@on_a_stack
def import_file(
    target: Target,
    file: Annotated[Path, typer.Argument(metavar="FILE.csv")],
    replace: Replace = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check the file.")] = False,
    as_json: AsJson = False,
) -> None:
    """Register the organization_id and stripe_customer_id on each line of a CSV file."""
    entries, problems = read_organizations(file)
    problems += _send(target, entries, replace=replace, dry_run=True)
    registered: int | None = 0
    if not (problems or dry_run):
        problems = list(_send(target, entries, replace=replace, dry_run=False))
        # A conflict that appears only now was made by someone else since the check.
        registered = len(entries) if not problems else None
    problems.sort()
    if as_json:
        listed = [problem._asdict() for problem in problems]
        show_json({"checked": len(entries), "registered": registered, "problems": listed})
    else:
        for line, message in problems:
            say(f"{file}:{line}: {message}", "red")
        if registered is None:
            say("The links changed during the import, so it is incomplete. Run it again.")
        elif problems or dry_run:
            say(f"Lines with a problem: {len(problems)}. Nothing was written.")
        else:
            say(
                f"Registered {registered:,} organizations. `reconcile` fetches their subscriptions."
            )
    attention_if(problems)


@on_a_stack
def remove(
    target: Target,
    organization_id: Organization,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    forget_subscriptions: Annotated[
        bool,
        typer.Option(
            "--forget-subscriptions", help="Also delete its customer's stored subscriptions."
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Delete an organization's row, adjustments and failed events. Audit rows stay."""
    if not yes:
        typer.confirm(
            f"Remove {organization_id!r} and its data? This cancels nothing in Stripe.",
            abort=True,
            err=True,
        )
    answer = target.admin(
        "remove", organization_id=organization_id, forget_subscriptions=forget_subscriptions or None
    )
    (show_json if as_json else views.show_row)(answer)


def _send(
    target: Target, entries: list[Entry], *, replace: bool, dry_run: bool
) -> Iterator[Problem]:
    with progress() as bar:
        task = bar.add_task("Checking" if dry_run else "Registering", total=len(entries))
        for start in range(0, len(entries), MOST_AT_ONCE):
            batch = entries[start : start + MOST_AT_ONCE]
            organizations: list[dict[str, Any]] = [
                entry.registration.model_dump() | {"replace": replace} for entry in batch
            ]
            answer = target.admin("register", organizations=organizations, dry_run=dry_run)
            for conflict in answer["conflicts"]:
                yield Problem(batch[conflict["index"]].line, conflict["message"])
            bar.advance(task, len(batch))
