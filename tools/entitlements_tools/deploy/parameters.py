"""The template's parameters, and whether a value suits one."""

import difflib
import re
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from entitlements_tools.paths import TEMPLATE

Values = dict[str, str]

# The stack's name becomes part of the functions' and the proxy's names, so it must follow their
# rules for characters and length.
_STACK_NAME = re.compile(r"[a-z](-?[a-z0-9])*")
LONGEST_STACK_NAME = 55
_LISTS = ("SubnetIds", "AvailabilityZones")
_NEED_A_HOST = (
    *("DatabaseName", "DatabaseSchema", "DatabaseOwnerSecretArn", "DatabaseSecurityGroupId"),
    *("DatabaseLogins", "DatabaseUserSuffix"),
)


class Parameter(NamedTuple):
    default: str
    description: str
    allowed: list[str]
    pattern: str | None
    constraint: str | None
    is_number: bool
    least: int


@cache
def parameters() -> dict[str, Parameter]:
    import yaml  # imported late, because every command loads this module and few need YAML

    # BaseLoader reads every value as text, and ignores CloudFormation's tags such as !Ref.
    template = yaml.load(TEMPLATE.read_text(encoding="utf-8"), Loader=yaml.BaseLoader)
    return {
        name: Parameter(
            each["Default"],
            each.get("Description", ""),
            each.get("AllowedValues", []),
            each.get("AllowedPattern"),
            each.get("ConstraintDescription"),
            each["Type"] == "Number",
            int(each.get("MinValue", 0)),
        )
        for name, each in template["Parameters"].items()
    }


def with_defaults(given: Mapping[str, str]) -> Values:
    """Return a value for every parameter of the template: the given one, or else the default.

    A deploy sends all of them. One that it left out would silently keep its deployed value.
    """
    values = {name: given.get(name, each.default) for name, each in parameters().items()}
    return values | {name: values[name].replace(" ", "") for name in _LISTS}


def missing_host_problem(values: Values) -> str | None:
    """Return a message if a parameter for an existing database is set without DatabaseHost.

    The template has the same rule, but CloudFormation would test it only after the build.
    """
    names = [name for name in _NEED_A_HOST if values[name] != parameters()[name].default]
    return (
        f"{', '.join(names)}: needs DatabaseHost." if names and not values["DatabaseHost"] else None
    )


def value_problem(name: str, value: str) -> str | None:
    """Return what is wrong with a parameter's name or value, or None.

    The message never quotes the value, which may be a password in the wrong place.
    """
    parameter = parameters().get(name)
    if parameter is None:
        by_lower_case = {each.lower(): each for each in parameters()}
        near = difflib.get_close_matches(name.lower(), by_lower_case, 1)
        return "there is no such parameter" + (
            f"; did you mean {by_lower_case[near[0]]}?" if near else ""
        )
    if parameter.allowed and value not in parameter.allowed:
        return f"should be one of {', '.join(parameter.allowed)}"
    if parameter.is_number and not (
        re.fullmatch("[0-9]+", value) and int(value) >= parameter.least
    ):
        return f"should be a whole number from {parameter.least} up"
    if name == "DatabasePort" and not (
        re.fullmatch("[0-9]{1,5}", value) and 0 < int(value) < 2**16
    ):
        return "should be a port, from 1 to 65535"
    if name == "DatabaseHost" and not re.fullmatch(r"[\w.-]*", value):
        return "should be only the host, without a port, a login or postgres://"
    if name == "AlarmEmail" and not re.fullmatch(r"([^\s@,;<>]+@[\w-]+(\.[\w-]+)+)?", value):
        return "should be one email address, or blank"
    if parameter.pattern and not re.fullmatch(parameter.pattern, value):
        return parameter.constraint or f"should match {parameter.pattern}"
    if not re.fullmatch(r"[ !#-\[\]-~]*", value):
        return "cannot have double quotes, backslashes or characters outside ASCII"
    return None


def name_problem(stack: str) -> str | None:
    if _STACK_NAME.fullmatch(stack) and len(stack) <= LONGEST_STACK_NAME:
        return None
    return (
        f"The stack's name {stack!r} should start with a letter, and have up to "
        f"{LONGEST_STACK_NAME} lower-case letters, digits and single hyphens."
    )
