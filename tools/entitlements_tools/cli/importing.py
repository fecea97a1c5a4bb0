"""The command that registers the organizations of a CSV file."""

import re
import sys
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from entitlements.core.read_request import MOST_AT_ONCE
from entitlements_tools.cli import views
from entitlements_tools.cli.organizations import Replace
from entitlements_tools.cli.output import (
    exit_if_attention_needed,
    progress,
    say,
    say_on_stderr,
    show_json,
    show_table,
)
from entitlements_tools.cli.target import AsJson, Target, on_a_stack
from entitlements_tools.csv_import.columns import UnclearColumn
from entitlements_tools.csv_import.entries import Entries
from entitlements_tools.csv_import.spreadsheet import Problem, Sheet, read_sheet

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
    skip_problems: Annotated[
        bool, typer.Option("--skip-problems", help="Import the other lines, and exit with 3.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Register the organization and the Stripe customer on each line of a CSV file."""
    sheet = _read_asking_for_columns(file, {"org": org_column, "customer": customer_column})
    entries, checked = sheet.entries, len(sheet.entries)
    conflicts, relinks = _register(target, entries, replace=replace, dry_run=True)
    problems = [*sheet.problems, *conflicts]
    registered: int | None = 0
    writes = not dry_run and (skip_problems or not problems)
    if writes:
        entries.remove_lines([*entries.contradicted, *(each.line for each in conflicts)])
        # The dry run's conflicts are removed, so any new one means that someone else has changed a
        # link since then.
        late, _ = _register(target, entries, replace=replace, dry_run=False)
        problems, registered = problems + late, None if late else len(entries)
    problems.sort()
    sample = [(each.organization_id, each.customer_id) for each in islice(entries, SAMPLE_SIZE)]

    if as_json:
        counts = {"checked": checked, "registered": registered, "skipped": sheet.skipped}
        listed = [problem._asdict() for problem in problems]
        found = {"columns": sheet.columns, "sample": sample, "relinks": relinks}
        show_json(counts | found | {"problems": listed})
        return exit_if_attention_needed(problems)

    say(
        "The organizations are in {org!r}, and the customers in {customer!r}.".format(
            **sheet.columns
        )
    )
    if sheet.skipped:
        say(f"Customers without an organization, which are skipped: {sheet.skipped:,}.")
    if dry_run:
        show_table(f"Organizations: {len(entries):,}. The first are:", ("id", "customer"), sample)
    title = (
        f"Organizations that get another customer, and lose the old one's plan: {len(relinks):,}"
    )
    views.show_records(title, relinks[:SAMPLE_SIZE], "organization_id", "before", "after")
    _show_problems(file, problems)
    if registered is None:
        say("The links changed during the import, so it is incomplete. Run it again.")
    elif not writes:
        say(f"Lines with a problem: {len(problems):,}. Nothing was written.")
    else:
        if problems:
            say(f"Lines skipped: {len(problems):,}, and any that one of them contradicts.")
        say(f"Organizations now registered: {registered:,}. Run `reconcile` to fetch their plans.")
    return exit_if_attention_needed(problems)


def _read_asking_for_columns(file: Path, chosen: dict[str, str | None]) -> Sheet:
    """Read the file. If a column is unclear, ask for it on a terminal, and otherwise raise."""
    while True:
        try:
            return _read_with_progress(file, chosen)
        except UnclearColumn as question:
            if not sys.stdin.isatty():
                raise
            say_on_stderr(str(question), "")
            chosen[question.role] = typer.prompt("Column", err=True)


def _read_with_progress(file: Path, chosen: dict[str, str | None]) -> Sheet:
    with progress() as bar:
        task = bar.add_task("Reading rows", total=None)
        return read_sheet(file, chosen, lambda rows: bar.update(task, completed=rows))


def _register(
    target: Target, entries: Entries, *, replace: bool, dry_run: bool
) -> tuple[list[Problem], list[views.Json]]:
    """Register the entries in batches, and return the conflicts and the relinks.

    A relink is an organization whose customer would change. Only a dry run reports those.
    """
    problems, relinks = [], []
    with progress() as bar:
        task = bar.add_task("Checking" if dry_run else "Registering", total=len(entries))
        unsent = iter(entries)
        while batch := list(islice(unsent, MOST_AT_ONCE)):
            organizations = [
                {"organization_id": id, "stripe_customer_id": customer_id, "replace": replace}
                for _, id, customer_id in batch
            ]
            answer = target.admin("register", organizations=organizations, dry_run=dry_run)
            for conflict in answer["conflicts"]:
                message = conflict["message"].replace("register with `replace`", "add --replace")
                problems.append(Problem(batch[conflict["index"]].line, message))
            relinks += answer.get("relinks", [])
            bar.advance(task, len(batch))
    return problems, relinks


def _show_problems(file: Path, problems: list[Problem]) -> None:
    for line, message in problems[:MOST_PROBLEMS_SHOWN]:
        say(f"{file}:{line}: {message}", "red")
    if len(problems) > MOST_PROBLEMS_SHOWN:
        kinds = [_kind_of(each) for each in problems]
        first = dict(zip(reversed(kinds), reversed(problems), strict=True))
        rows = (
            (f"{count:,}", f"line {first[kind].line}: {first[kind].message}")
            for kind, count in Counter(kinds).most_common(MOST_PROBLEMS_SHOWN)
        )
        show_table("By kind; --json lists them all", ("lines", "such as"), rows)


def _kind_of(problem: Problem) -> str:
    """Return the message without its ids and numbers, so that similar problems are equal."""
    return re.sub(r"""'.*'|".*"|cus_\S+|\d\S*""", "", problem.message)
