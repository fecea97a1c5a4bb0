"""How Stripe's API takes parameters, pages its lists and refuses."""

import functools
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flask import Response, jsonify, request
from stripe import RequestOptions
from typing_extensions import is_typeddict  # the SDK's types are made with this module

from entitlements_tools.simulator.objects import Json

PAGING = "limit starting_after"


class Refusal(Exception):
    def __init__(self, status: int, message: str, code: str = "", param: str = "") -> None:
        super().__init__(message)
        self.status, self.code, self.param = status, code, param

    def response(self) -> Response:
        kind = "api_error" if self.status >= 500 else "invalid_request_error"
        error = {"type": kind, "message": str(self), "code": self.code, "param": self.param}
        if self.code == "idempotency_error":
            error |= {"type": self.code, "code": ""}
        response = jsonify(error={key: value for key, value in error.items() if value})
        response.status_code = self.status
        return response


class BadParameter(Refusal):
    """Refused before any work was done, so its idempotency key is not used up."""

    def __init__(self, param: str, code: str, message: str) -> None:
        super().__init__(400, f"{param}: {message}", code, param)


def missing(what: str, id: str, param: str = "") -> Refusal:
    """An id in the path gives a 404, and one in a parameter a 400."""
    return Refusal(400 if param else 404, f"No such {what}: {id!r}", "resource_missing", param)


def takes(
    generated: type, implemented: str = "", required: str = ""
) -> Callable[[Callable[..., Json]], Callable[..., Json]]:
    """Pass a route its parameters, as nested dicts. A list has its indexes as keys.

    `generated` is the SDK's type for them. The others list names such as `line_items.price`.
    """
    known = f"{implemented} {required}".split()

    def decorate(route: Callable[..., Json]) -> Callable[..., Json]:
        @functools.wraps(route)
        def checked(**in_path: str) -> Json:
            params: Json = {}
            for name, values in request.values.lists():
                steps = name.replace("]", "").split("[")
                _check(name, steps, generated, known)
                for value in values:
                    _put(params, steps, value)
            for name in required.split():
                if name.partition(".")[0] not in params:
                    raise BadParameter(name, "parameter_missing", "is required")
            return route(params, **in_path)

        return checked

    return decorate


def page(found: Sequence[Json], params: Json) -> Json:
    start, limit = 0, min(int(params.get("limit", 10)), 100)
    if after := params.get("starting_after"):
        start = next((n for n, each in enumerate(found, 1) if each["id"] == after), 0)
        if not start:
            raise missing("object", after, "starting_after")
    data = found[start : start + limit]
    has_more = start + limit < len(found)
    return {"object": "list", "data": data, "has_more": has_more, "url": request.path}


def matches(found: Json, params: Json, *fields: str) -> bool:
    """Whether it passes the list's filters on these fields."""
    return all(params[name] == found.get(name) for name in fields if name in params)


def _check(name: str, steps: list[str], generated: type, known: list[str]) -> None:
    fields = [step for step in steps if step and not step.isdigit()]
    if not _has(generated, fields):
        raise BadParameter(name, "parameter_unknown", "Stripe has no such parameter")
    if not any(f"{'.'.join(fields)}.".startswith(f"{each}.") for each in known):
        raise BadParameter(name, "parameter_unknown", "the simulator does not implement it")


def _has(shape: Any, fields: list[str]) -> bool:
    if not fields:
        return True
    if is_typeddict(shape):
        inner = _fields_of(shape).get(fields[0])
        return inner is not None and _has(inner, fields[1:])
    if typing.get_origin(shape) is dict:
        return len(fields) == 1
    return any(_has(each, fields) for each in typing.get_args(shape))  # a list or a union


@functools.cache
def _fields_of(shape: Any) -> dict[str, Any]:
    # The SDK writes its types as text. Those of its own options name these two without an import.
    names = {"StripeContext": object, "Mapping": Mapping}
    fields = typing.get_type_hints(shape, localns=names)
    return {
        name: each for name, each in fields.items() if name not in RequestOptions.__annotations__
    }


def _put(params: Json, steps: list[str], value: str) -> None:
    *outer, last = steps
    for step in outer:
        params = params.setdefault(step, {})
    params[last or str(len(params))] = value
