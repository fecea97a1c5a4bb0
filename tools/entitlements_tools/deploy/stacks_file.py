"""entitlements.toml, which has each stack's account, region and parameters."""

import json
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from entitlements_tools.deploy.parameters import Values, parameters, value_problem
from entitlements_tools.errors import ToolError, WrongCommandLine

STACKS_FILE = Path("entitlements.toml")
CATALOG_FILE = Path("catalog.toml")
REGION = re.compile(r"[a-z]{2,4}(-[a-z]+)+-\d+")

_HEAD = """\
# The stacks that `entitlements deploy` makes. Commit this file: no secret belongs in it.
# Each deploy sends every parameter. One that is left out here gets its default, which is shown.
"""


class StackSettings(NamedTuple):
    region: str
    parameters: Values
    account: str | None = None


def project_folder() -> Path:
    """Return the nearest folder with an entitlements.toml, from the current one upwards.

    The search ends at the top of a git repository. It does not leave a current folder that has a
    catalog.toml, because that is a project of its own. If it finds no file, return the current
    folder.
    """
    for folder in (here := Path.cwd(), *here.parents):
        if (folder / STACKS_FILE).exists():
            return folder
        if (here / CATALOG_FILE).exists() or (folder / ".git").exists():
            break
    return here


def default_stack(what: str) -> str:
    """Return the only stack in the file, or "entitlements" if it has none.

    Raise if it has several. `what` completes the message, as in "Name the stack to deploy".
    """
    names = stack_names()
    if len(names) > 1:
        raise WrongCommandLine(f"Name the stack {what}: {', '.join(names)}.")
    return names[0] if names else "entitlements"


def stack_names() -> list[str]:
    return list(_tables())


def stacks_without_usage() -> list[str]:
    default = parameters()["Usage"].default
    return [name for name, t in _tables().items() if _as_text(t.get("Usage", default)) != "true"]


def region_of(stack: str) -> str | None:
    """Read only the region, so that a mistake in a parameter stops no other command."""
    region = _tables().get(stack, {}).get("region")
    return region if isinstance(region, str) else None


def account_of(stack: str) -> str | None:
    given = _tables().get(stack, {}).get("account")
    account = f"{given:012}" if type(given) is int else given
    if account is not None and not re.fullmatch(r"\d{12}", str(account)):
        raise ToolError(
            f'{STACKS_FILE}: {stack}.account: should be 12 digits, as in "123456789012"'
        )
    return account


def settings_of(stack: str) -> StackSettings:
    region, values = region_of(stack), {}
    if not (region and REGION.fullmatch(region)):
        raise ToolError(f'{STACKS_FILE}: {stack}.region: should be a region, such as "us-east-1"')
    for name, given in _tables()[stack].items():
        if name not in ("region", "account"):
            values[name] = _as_text(given)
            if problem := value_problem(name, values[name]):
                raise ToolError(f"{STACKS_FILE}: {stack}.{name}: {problem}")
    return StackSettings(region, values, account_of(stack))


def add_stack(stack: str, settings: StackSettings) -> None:
    """Append the stack's table to the file, so that its existing text stays as it is."""
    lines = ["", f"[{stack}]", f'region = "{settings.region}"']
    if settings.account:
        lines.append(f'account = "{settings.account}"  # credentials for any other are refused')
    for name, each in parameters().items():
        value = settings.parameters.get(name, each.default)
        comment = textwrap.wrap(each.description, 98)
        typed = value if each.is_number or value in ("true", "false") else json.dumps(value)
        lines += ["", *(f"# {line}" for line in comment)]
        lines.append(f"{'# ' * (value == each.default)}{name} = {typed}")
    try:
        before = _text() or _HEAD
        (project_folder() / STACKS_FILE).write_text(
            before.rstrip("\n") + "\n" + "\n".join(lines) + "\n", encoding="utf-8"
        )
    except OSError as error:
        raise ToolError(f"Cannot write {STACKS_FILE}: {error.strerror}.") from None


def _text() -> str:
    try:
        return (project_folder() / STACKS_FILE).read_text(encoding="utf-8-sig")
    except FileNotFoundError:
        return ""
    except UnicodeDecodeError:
        raise ToolError(f"{STACKS_FILE}: save it as UTF-8.") from None
    except OSError as error:
        raise ToolError(f"Cannot read {STACKS_FILE}: {error.strerror}.") from None


def _tables() -> dict[str, dict[str, Any]]:
    try:
        tables = tomllib.loads(text := _text(), parse_float=str)  # so that 16.10 stays 16.10
    except tomllib.TOMLDecodeError as error:
        advice = "Put text between straight quotes, and replace any no-break spaces."
        if re.search(r"(?m)^[^#]*=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\s*(#.*)?$", text):
            advice = "A switch is true or false, in lower case."
        raise ToolError(f"{STACKS_FILE}: {error}. {advice}") from None
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise ToolError(
                f"{STACKS_FILE}: {name}: belongs under a stack's name, such as [entitlements]"
            )
    return tables


def _as_text(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(_as_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).strip()
