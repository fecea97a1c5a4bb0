"""The command that registers the organizations of a CSV file."""

import re
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from entitlements.core.read_request import MOST_AT_ONCE
from entitlements_tools.cli.columns import Undecided
from entitlements_tools.cli.organizations import Replace
from entitlements_tools.cli.output import attention_if, note, progress, say, show_json, show_table
from entitlements_tools.cli.spreadsheet import Entry, Problem, Sheet, read_sheet
from entitlements_tools.cli.target import AsJson, Target, on_a_stack

SAMPLE_SIZE = 5
MOST_PROBLEMS_SHOWN = 10


@on_a_stack
def import_file(
    target: Target,
    file: Annotated[Path, typer.Argument(metavar="FILE.csv")],
    org_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column with your organizations' ids.")
    ] = None,
    customer_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column with Stripe's customer ids.")
    ] = None,
    replace: Replace = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check the file.")] = False,
    as_json: AsJson = False,
) -> None:
    """Register the organization and the Stripe customer on each line of a CSV file."""
    sheet = _read(file, {"org": org_column, "customer": customer_column})
    entries = sheet.entries
    problems = [*sheet.problems, *_send(target, entries, replace=replace, dry_run=True)]
    registered: int | None = 0
    if not (problems or dry_run):
        problems = list(_send(target, entries, replace=replace, dry_run=False))
        # A conflict that appears only now was made by someone else since the check.
        registered = len(entries) if not problems else None
    problems.sort()
    sample = [(each.organization_id, each.customer_id) for each in entries[:SAMPLE_SIZE]]

    if as_json:
        counts = {"checked": len(entries), "registered": registered, "skipped": sheet.skipped}
        listed = [problem._asdict() for problem in problems]
        show_json(counts | {"columns": sheet.columns, "sample": sample, "problems": listed})
        return attention_if(problems)

    say(
        "The organizations are in {org!r}, and the customers in {customer!r}.".format(
            **sheet.columns
        )
    )
    if sheet.skipped:
        say(f"Customers without an organization, which are skipped: {sheet.skipped:,}.")
    if dry_run:
        show_table(f"Organizations: {len(entries):,}. The first are:", ("id", "customer"), sample)
    _show_problems(file, problems)
    if registered is None:
        say("The links changed during the import, so it is incomplete. Run it again.")
    elif problems or dry_run:
        say(f"Lines with a problem: {len(problems):,}. Nothing was written.")
    else:
        say(f"Registered {registered:,} organizations. `reconcile` fetches their subscriptions.")
    return attention_if(problems)


def _read(file: Path, named: dict[str, str | None]) -> Sheet:
    """On a terminal, it asks about a column that the header leaves open."""
    while True:
        try:
            return read_sheet(file, named)
        except Undecided as question:
            if not sys.stdin.isatty():
                raise
            note(str(question), "")
            named[question.role] = typer.prompt("Column", err=True)


def _send(
    target: Target, entries: list[Entry], *, replace: bool, dry_run: bool
) -> Iterator[Problem]:
    with progress() as bar:
        task = bar.add_task("Checking" if dry_run else "Registering", total=len(entries))
        for start in range(0, len(entries), MOST_AT_ONCE):
            batch = entries[start : start + MOST_AT_ONCE]
            organizations = [
                {"organization_id": id, "stripe_customer_id": customer_id, "replace": replace}
                for _, id, customer_id in batch
            ]
            answer = target.admin("register", organizations=organizations, dry_run=dry_run)
            for conflict in answer["conflicts"]:
                yield Problem(batch[conflict["index"]].line, conflict["message"])
            bar.advance(task, len(batch))


def _show_problems(file: Path, problems: list[Problem]) -> None:
    for line, message in problems[:MOST_PROBLEMS_SHOWN]:
        say(f"{file}:{line}: {message}", "red")
    if len(problems) > MOST_PROBLEMS_SHOWN:
        kinds = [re.sub(r"""'.*'|".*"|cus_\S+|\d\S*""", "", each.message) for each in problems]
        first = dict(zip(reversed(kinds), reversed(problems), strict=True))
        rows = (
            (f"{count:,}", f"line {first[kind].line}: {first[kind].message}")
            for kind, count in Counter(kinds).most_common(MOST_PROBLEMS_SHOWN)
        )
        show_table("By kind; --json lists them all", ("lines", "such as"), rows)
