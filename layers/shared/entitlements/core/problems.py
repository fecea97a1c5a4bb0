"""Validation errors in plain words."""

from typing import Any

from pydantic_core import ValidationError

from entitlements.errors import InvalidRequest

_MOST_PROBLEMS = 5
_MOST_FIELDS = 100  # far more than any object in a request has
_PLAINER = {
    "extra_forbidden": "no such key; check its spelling",
    "dict_type": "should be an object",
    "missing": "is required",
    "model_type": "should be an object",
    "string_pattern_mismatch": "has characters or a form that it cannot have",
}


def describe(error: ValidationError, whole: str) -> str:
    """Name each wrong field. Values are left out: they may be personal data."""
    problems = []
    for problem in error.errors(include_input=False)[:_MOST_PROBLEMS]:
        place = ".".join(str(step)[:80] for step in problem["loc"]) or whole
        words = _PLAINER.get(problem["type"], problem["msg"].removeprefix("Value error, "))
        problems.append(f"{place}: {words}")
    return "; ".join(problems)


def refuse_wide_objects(request: Any) -> None:
    """Refuse an object with too many fields.

    Pydantic would build an error for each unknown field, which takes seconds for thousands.
    """
    waiting = [("request", request)]
    while waiting:
        place, value = waiting.pop()
        if isinstance(value, dict):
            if len(value) > _MOST_FIELDS:
                raise InvalidRequest(f"{place}: has {len(value):,} fields, which is too many")
            waiting += [(_printable(name), each) for name, each in value.items()]
        elif isinstance(value, list):
            waiting += [(place, each) for each in value if isinstance(each, dict)]


def _printable(name: Any) -> str:
    """Replace lone surrogates, which JSON can carry but a log or a reply cannot."""
    return str(name)[:80].encode(errors="replace").decode()
