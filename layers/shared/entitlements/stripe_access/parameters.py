"""Checks parameters against the types that the SDK generates from Stripe's specification."""

import difflib
import re
import types
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any, Literal

from stripe import RequestOptions
from typing_extensions import is_typeddict  # the SDK's types are made with this module

from entitlements.errors import InvalidRequest

_TYPES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class WrongParameter(InvalidRequest):
    def __init__(self, path: str, code: str, problem: str) -> None:
        super().__init__(f"{path}: {problem}")
        self.path, self.stripe_code, self.problem = path, code, problem


def check_checkout_options(options: Mapping[str, Any], place: str) -> None:
    """Raise InvalidRequest for a wrong option. `place` is what the message calls the options."""
    if options:
        from stripe.params.checkout import SessionCreateParams  # it is large, and seldom needed

        try:
            checked(SessionCreateParams, dict(options), place)
        except WrongParameter as error:
            raise InvalidRequest(str(error)) from None


def checked(shape: Any, value: Any, path: str = "", *, is_form: bool = False) -> Any:
    """Validate a value against `shape`, and return it.

    With `is_form`, all values come as text, and are converted to their types.
    """
    origin, arguments = typing.get_origin(shape), typing.get_args(shape)
    if origin in (typing.Union, types.UnionType):
        return _one_of(arguments, value, path, is_form)
    if origin is Literal:
        if value not in arguments:
            raise _wrong(path, f"one of {', '.join(map(repr, arguments))}")
        return value
    if origin is list:
        if is_form and isinstance(value, dict) and all(map(str.isdigit, value)):
            value = list(value.values())
        if not isinstance(value, list):
            raise _wrong(path, "a list")
        return [
            checked(arguments[0], v, f"{path}[{n}]", is_form=is_form) for n, v in enumerate(value)
        ]
    if shape in _TYPES:
        return _scalar(shape, value, path, is_form)
    if not isinstance(value, dict):
        raise _wrong(path, "an object")
    if not is_typeddict(shape):  # such as metadata
        return {
            k: checked(arguments[-1], v, f"{path}.{k}", is_form=is_form) for k, v in value.items()
        }
    return _object(shape, value, f"{path}." if path else "", is_form)


def _object(shape: Any, value: dict[str, Any], lead: str, is_form: bool) -> dict[str, Any]:
    fields = _fields_of(shape)
    for name in sorted(value.keys() - fields.keys()):
        hint = "".join(f"; perhaps {each}" for each in difflib.get_close_matches(name, fields, 1))
        raise WrongParameter(
            lead + name[:80], "parameter_unknown", f"Stripe has no such parameter{hint}"
        )
    for name in sorted(shape.__required_keys__ - value.keys()):
        raise WrongParameter(lead + name, "parameter_missing", "is required")
    return {
        name: checked(fields[name], v, lead + name, is_form=is_form) for name, v in value.items()
    }


def _one_of(shapes: tuple[Any, ...], value: Any, path: str, is_form: bool) -> Any:
    # The SDK allows `str` beside each list of values, for future ones. We accept only those listed.
    has_words = any(typing.get_origin(s) is Literal and any(typing.get_args(s)) for s in shapes)
    errors = []
    for shape in shapes:
        if not (has_words and shape is str):
            try:
                return checked(shape, value, path, is_form=is_form)
            except WrongParameter as error:
                errors.append(error)
    raise max(reversed(errors), key=lambda each: len(each.path))  # the one that got furthest


def _scalar(shape: type, value: Any, path: str, is_form: bool) -> Any:
    if is_form and isinstance(value, str):
        if shape is bool and value in ("true", "false"):
            return value == "true"
        if shape in (int, float) and re.fullmatch(r"-?\d+" + r"(\.\d+)?" * (shape is float), value):
            return shape(value)
    if type(value) is not shape and not (shape is float and type(value) is int):
        raise _wrong(path, _TYPES[shape])
    return value


def _wrong(path: str, expected: str) -> WrongParameter:
    return WrongParameter(path, "parameter_invalid", f"should be {expected}")


@cache
def _fields_of(shape: Any) -> dict[str, Any]:
    """Return the types of the parameters, without the SDK's own options, such as `api_key`."""
    # The SDK writes its types as text. Those of its own options name these two without an import.
    fields = typing.get_type_hints(shape, localns={"StripeContext": object, "Mapping": Mapping})
    return {n: each for n, each in fields.items() if n not in RequestOptions.__annotations__}
