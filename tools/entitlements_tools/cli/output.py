"""Prints for people and for scripts, and asks for secrets.

No printed value is interpreted as Rich's markup or as terminal codes.
"""

import getpass
import json
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table
from rich.text import Text

from entitlements_tools.wording import words

# Exit codes.
FAILED = 1
WRONG_COMMAND_LINE = 2
NEEDS_ATTENTION = 3

_SECONDS_PER_LINE = 5
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")

# A log or a pipe has no width of its own, so use one at which tables do not wrap ids.
console = Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 200)
_stderr = Console(markup=False, highlight=False, stderr=True)


def escaped(value: Any, style: str = "") -> Text:
    """Format a value, escaping control characters and any that the output cannot encode."""
    plain = _CONTROL.sub(lambda found: repr(found[0])[1:-1], words(value))
    return Text(plain.encode(console.encoding, "backslashreplace").decode(console.encoding), style)


def say(message: str, style: str = "") -> None:
    console.print(escaped(message, style), soft_wrap=True)


def say_on_stderr(message: str, style: str = "dim") -> None:
    """Print a message that must stay out of the output which a script reads."""
    _stderr.print(escaped(message, style), soft_wrap=True)


def ask_for_secret(prompt: str) -> str:
    """Ask without echo on a terminal. A script can give one answer per line on standard input."""
    if not sys.stdin.isatty():
        return sys.stdin.readline().strip()
    try:
        return getpass.getpass(f"{prompt}: ").strip()
    except EOFError:
        raise typer.Abort from None


def show_error(error: Exception, *, as_json: bool) -> None:
    if as_json:
        show_json({"error": getattr(error, "code", None), "message": str(error)})
    if not as_json or (_stderr.is_terminal and not sys.stdout.isatty()):
        _stderr.print(escaped("Error: ", "bold red") + escaped(str(error)), soft_wrap=True)


def show_json(answer: Any) -> None:
    print(json.dumps(answer, indent=2))


def show_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table under its title, or nothing if there are no rows."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="dim")
    for column in columns:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*map(escaped, row))
    if table.row_count:
        say("")
        say(title, "bold")
        console.print(table)


def exit_if_attention_needed(needed: Any) -> None:
    """Exit with 3 if `needed` is true: the command has worked, but found something to act on."""
    if needed:
        sys.exit(NEEDS_ATTENTION)


def progress() -> Progress:
    """Return a progress display for standard error: a bar on a terminal, and lines elsewhere."""
    if not _stderr.is_terminal:
        return LoggedProgress(say_on_stderr)
    return Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=_stderr,
        transient=True,
    )


class LoggedProgress(Progress):
    """Progress for a log or a pipe: one line every few seconds, and none for a quick command."""

    def __init__(
        self, write: Callable[[str], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        # With auto_refresh, `track` counts in a thread that runs only while a bar is displayed, so
        # no line would be written.
        super().__init__(disable=True, auto_refresh=False, get_time=clock)
        self._write, self._written_at = write, clock()

    def advance(self, task_id: TaskID, advance: float = 1) -> None:
        self.update(task_id, advance=advance)

    def update(self, task_id: TaskID, **changes: Any) -> None:
        super().update(task_id, **changes)
        if (now := self.get_time()) - self._written_at >= _SECONDS_PER_LINE:
            self._written_at = now
            task = next(each for each in self.tasks if each.id == task_id)
            of_total = "" if task.total is None else f" of {task.total:,.0f}"
            self._write(f"{task.description}: {task.completed:,.0f}{of_total}")
