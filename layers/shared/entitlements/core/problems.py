"""Validation errors in plain words."""

from pydantic_core import ValidationError

_MOST_PROBLEMS = 5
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
